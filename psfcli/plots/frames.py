"""A single frame, as the detector saw it."""

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from psfcli.arrays import Array
from psfcli.geometry.sky import Field
from psfcli.settings.commands import Triples


def frame_figure(frame: Array, field: Field, angle: float, planets: Triples) -> Figure:
    """With a circle where each planet (separation, position angle, flux) is."""
    figure = Figure((5.8, 4.8), layout="constrained")
    axes = figure.add_subplot(
        title=f"First frame, θ = {angle:.1f}°", xlabel="x (px)", ylabel="y (px)"
    )
    values = frame[np.isfinite(frame)]
    norm = AsinhNorm(float(np.median(np.abs(values)) or 1) if values.size else 1)
    figure.colorbar(axes.imshow(frame, "inferno", norm, origin="lower"), ax=axes)
    for separation, position_angle, _ in planets:
        x, y = field.track(separation, position_angle, np.array([angle]))[0]
        axes.add_patch(Circle((x, y), min(field.shape) / 20, fill=False, color="cyan"))
    return figure
