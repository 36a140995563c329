"""A sequence's frames: one as the detector saw it, their quality, and their correlations."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from psfcli.arrays import Array, Mask, evenly_chosen, robust_spread
from psfcli.covariance.ratings import correlation
from psfcli.geometry.sampling import cut_around
from psfcli.plots.images import Field, detector_field, draw_circle
from psfcli.plots.layout import Panel, Sheet
from psfcli.plots.sky import chosen_channel, image_panel
from psfcli.plots.style import Colours, paint
from psfcli.products.reading import Product
from psfcli.settings.figures import Look

REJECTED_COLOUR = "crimson"

_MARKS_ACROSS = 20  # the frame's width over a circle's radius
_PEDESTAL = 3  # times the spread; a sky above this would take all the colours
_MOST_DOTS = 1000  # beyond this they only add to the file
_MOST_PANELS = 6
_MOST_ROWS_DRAWN = 1500  # a panel has fewer dots than this
_MARK_HEIGHT = 0.97  # of the panel


def frame_panel(
    name: str,
    frame: Array,
    field: Field,
    look: Look,
    *,
    title: str,
    unit: str,
    zoom: float | None = None,
    overlay: Callable[[Axes, Look], None] | None = None,
) -> Panel:
    """A frame (y, x) with the star in it: whole, or the part within `zoom` pixels of that."""
    x, y = map(round, field.grid.center)
    shown = cut_around(frame, x, y, half=round(zoom)) if zoom else frame
    values = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    lowest, highest = np.percentile(values, [1, 100])
    spread = robust_spread(values - np.median(values))
    sky = float(f"{lowest:.3g}") if abs(lowest) > _PEDESTAL * spread and not look.plot_range else 0
    ends = (lowest - sky, max(highest, lowest + spread) - sky)
    panel = image_panel(
        name,
        frame - sky,
        field,
        title=title,
        unit=f"{unit} above {sky:g}" if sky else unit,
        colours=Colours("inferno", ends=ends, values=values - np.median(values)),
        reach=zoom or np.inf,
        overlay=overlay,
    )
    return panel._replace(unit=unit)


def sequence_sheet(product: Product, look: Look) -> Sheet:
    """The first frame of `simulate` or `inject`, with a circle where each planet is."""
    field = detector_field(product, look)
    channel = chosen_channel(product, look) or 0
    frame = next(itertools.islice(product.each_plane("PRIMARY"), channel, None))
    angles = product.image("PARANG")[:1]
    planets = product.columns("TRUTH", "SEP", "PA")

    def circles(axes: Axes, look: Look) -> None:
        radius = min(frame.shape) / _MARKS_ACROSS
        for place in zip(planets["SEP"], planets["PA"]) if look.shows("marks") else ():
            draw_circle(
                axes, field, field.grid.track(*place, angles)[0], radius=radius, color="cyan"
            )

    title = f"First frame, θ = {angles[0]:.1f}°"
    unit = product.header.text("BUNIT")
    return Sheet(
        [frame_panel("frame", frame, field, look, title=title, unit=unit, overlay=circles)]
    )


def quality_figure(series: Mapping[str, Array], *, angles: Array, rejected: Mask) -> Figure:
    """Each of the `series` is over its usual value. All are (time,)."""
    figure = Figure((6.8, 4.0 if series else 2.2), layout="constrained")
    heights = [2, 1] if series else [1]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    numbers = np.arange(len(angles))
    if series:
        draw_ratios(panels[0], numbers, series)
        panels[0].legend(ncols=len(series), fontsize="small")
    rotation = panels[-1]
    rotation.plot(numbers, np.unwrap(angles, period=360), "k-", linewidth=1)
    rotation.set(xlabel="Frame (red: left out)" if rejected.any() else "Frame", ylabel="Angle (°)")
    rotation.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for number in numbers[rejected]:
        panels[0].axvspan(number - 0.5, number + 0.5, color=REJECTED_COLOUR, alpha=0.2, linewidth=0)
    return figure


def draw_ratios(axes: Axes, numbers: Array, series: Mapping[str, Array]) -> None:
    """Values (time,) that are 1 for the usual frame, on a logarithmic axis."""
    style = ".-" if len(numbers) <= _MOST_DOTS else "-"
    for name, values in series.items():
        axes.plot(numbers, values, style, linewidth=0.5, markersize=4, label=name)
    axes.axhline(1, color="0.7", linewidth=0.5)
    axes.set(ylabel="Over the usual frame's", yscale="log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.45), max(high, 2.2))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def correlation_sheet(product: Product, look: Look) -> Sheet:
    """Of `cov`: between pixels, or between frames in each zone, with the odd ones pointed out."""
    covariances = product.image("PRIMARY")
    if not product.named("ZONES"):
        title = f"{product.header.number('INNER'):g} to {product.header.number('OUTER'):g} px"
        draw = partial(_draw_correlation, covariance=covariances, title=title)
        return Sheet([Panel("pixels", partial(draw, variable="pixel, in row-major order"))])
    zones = product.columns("ZONES", "INNER", "OUTER", "SECTOR")
    outliers = np.flatnonzero(product.columns("FRAMES", "OUTLIER")["OUTLIER"]).tolist()
    usual = evenly_chosen(len(covariances), most=_MOST_PANELS)
    panels = []
    for number, place in enumerate(zip(zones["INNER"], zones["OUTER"], zones["SECTOR"])):
        draw = partial(
            _draw_correlation,
            covariance=covariances[number],
            title="{:.3g} to {:.3g} px, sector {}".format(*place),
            variable="frame",
            outliers=outliers,
        )
        panels.append(Panel(f"zone{number}", draw, is_usual=number in usual))
    return Sheet(panels)


def _draw_correlation(
    axes: Axes,
    look: Look,
    *,
    covariance: Array,
    title: str,
    variable: str,
    outliers: Sequence[int] = (),
) -> None:
    size = len(covariance)
    step = math.ceil(size / _MOST_ROWS_DRAWN)
    matrix = correlation(covariance[::step, ::step])
    lowest = min(float(np.percentile(np.nan_to_num(matrix, nan=1), 1)), 1 - 1e-6)
    extent = (-0.5, size - 0.5, -0.5, size - 0.5)
    colours = Colours("viridis", "linear", (lowest, 1))
    paint(axes, matrix, look, colours=colours, extent=extent, unit="correlation")
    axes.set(title=title, xlabel=variable, ylabel=variable)
    axes.locator_params(integer=True)
    if outliers and look.shows("marks"):
        axes.plot(
            outliers,
            np.full(len(outliers), _MARK_HEIGHT),
            "rv",
            transform=axes.get_xaxis_transform(),
            clip_on=False,
            label="unlike the rest",
        )
        axes.legend(loc="lower right")
