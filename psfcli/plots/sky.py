"""North-up images with a compass, a scale and any candidates marked."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from psfcli.arrays import Array
from psfcli.geometry.sky import Field
from psfcli.io.writer import printable

OUTLINE = [withStroke(linewidth=2, foreground="black")]
_MOST_PANELS = 12


def sky_figure(
    images: Array,
    titles: Sequence[str],
    field: Field,
    pixel_scale: float | None,
    label: str,
    heading: str = "",
    marks: Sequence[tuple[float, float]] = (),
    mark_radius: float = 5,
) -> Figure:
    """A panel for each image (n, y, x). `marks` (x, y) are circled, and numbered from 1."""
    shown = np.unique(np.linspace(0, len(images) - 1, _MOST_PANELS).round().astype(int))
    columns = len(shown) if len(shown) < 4 else math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((5.6 * columns, 4.8 * rows), layout="constrained")
    if heading:
        figure.suptitle(printable(heading), parse_math=False)
    for place, number in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw(axes, images[number], field, pixel_scale, printable(label))
        axes.set_title(titles[number])
        for rank, (x, y) in enumerate(marks, 1):
            axes.add_patch(Circle((x, y), mark_radius, fill=False, color="cyan", linewidth=1))
            axes.text(
                x,
                y + 1.2 * mark_radius,
                str(rank),
                clip_on=True,
                color="cyan",
                ha="center",
                va="bottom",
                size=8,
                path_effects=OUTLINE,
            )
    return figure


def _draw(axes: Axes, image: Array, field: Field, pixel_scale: float | None, label: str) -> None:
    image = image.astype(np.float64)
    known = np.isfinite(image)
    values = image[known] if known.any() else np.zeros(1)
    noise = float(1.4826 * np.median(np.abs(values)) or values.std() or 1)
    top = max(float(values.max()), 6 * noise)
    norm = AsinhNorm(8 * noise, -3 * noise, top)  # linear through the noise, then compressed
    picture = axes.imshow(
        image, colormaps["inferno"].with_extremes(bad="0.15"), norm, origin="lower"
    )
    levels = [float(f"{value:.1g}") for value in norm.inverse(np.linspace(0.03, 0.97, 7))]
    ticks = sorted({0, *(level for level in levels if abs(norm(level) - norm(0)) > 0.06)})
    bar = axes.figure.colorbar(
        picture, ax=axes, ticks=[t for t in ticks if -3 * noise <= t <= top], format="%g"
    )
    bar.set_label(label, parse_math=False)
    bar.minorticks_off()

    reach = 1.12 * float(field.radii()[known].max(initial=2))
    (x, y), (ny, nx) = field.center, field.shape
    left, right = max(x - reach, -0.5), min(x + reach, nx - 0.5)
    axes.set(
        xlim=(left, right),
        ylim=(max(y - reach, -0.5), min(y + reach, ny - 0.5)),
        xlabel="x (px)",
        ylabel="y (px)",
    )
    axes.plot(x, y, "+", color="white")
    for text, tip in (("N", (0.96, 0.18)), ("E", (0.82, 0.04))):
        arrow = {"arrowstyle": "<-", "color": "white", "shrinkB": 0}
        axes.annotate(
            text,
            (0.96, 0.04),
            tip,
            "axes fraction",
            color="white",
            ha="center",
            va="center",
            arrowprops=arrow,
        )
    unit = pixel_scale / 1000 if pixel_scale else 1
    length = float(f"{0.15 * (right - left) * unit:.1g}")
    axes.plot(
        [0.03, 0.03 + length / unit / (right - left)],
        [0.03] * 2,
        color="white",
        transform=axes.transAxes,
    )
    text = f"{length:g}" + ("″" if pixel_scale else " px")
    axes.text(0.03, 0.05, text, color="white", transform=axes.transAxes, path_effects=OUTLINE)
