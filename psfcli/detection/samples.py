"""The frames that the Hotelling observer learns from, on a square grid round the star."""

import math
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, not_blank, pieces, ratio
from psfcli.geometry.references import LIBRARY, Rows
from psfcli.geometry.resample import Splines, zoom_matrix
from psfcli.geometry.sky import Field
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.subtraction.missing import fill_gaps

_STUCK_FRAMES = 5  # in fewer, a pixel of whole counts may repeat by chance
_FILLED_TOGETHER = 2000  # pixels


@dataclass(frozen=True, eq=False)
class Samples:
    """Frames (n, y, x) of one observation: the science frames, time slowest, then the library's.

    For SDI each channel is magnified by its `zoom` to the longest wavelength. Frames of different
    channels or stars lose their mean level. All are divided by a `gain` that brings them to order
    1. Where `known` is false the values are stand-ins.
    """

    frames: Array
    known: Mask
    grid: Field
    exposure: Index
    channel: Index
    gain: Array
    zoom: Array
    observation: Observation

    def rows(self, chosen: Index) -> Rows:
        exposure = self.exposure[chosen]
        return Rows(
            exposure,
            self.observation.angles[exposure],
            self.observation.stretch[self.channel[chosen]],
        )

    @property
    def science(self) -> int:
        return int(np.count_nonzero(self.exposure != LIBRARY))

    def sky_to_grid(self, row: int) -> Array:
        """The 2 x 3 matrix from north-up offsets to the pixels of a science frame."""
        matrix = self.grid.sky_to_frame(self.observation.angles[self.exposure[row]])
        matrix[:, :2] *= self.zoom[self.channel[row]]
        return matrix

    def on_detector(self, frames: Array) -> Array:
        """Science frames (n, y, x) of the grid as a cube like the observation's, in its units."""
        cube, (dx, dy) = (
            np.empty(self.observation.cube.shape, np.float32),
            self.observation.field.offsets(),
        )
        for row, frame in enumerate(frames):
            matrix = zoom_matrix(self.zoom[self.channel[row]], self.grid.center)
            values = Splines(np.where(self.known[row], frame, np.nan)[None]).sample(dx, dy, matrix)
            cube[self.exposure[row], self.channel[row]] = self.gain[row] * values.reshape(dx.shape)
        return cube


def grid_for(observation: Observation, modes: frozenset[str], reach: float) -> tuple[Field, Array]:
    """A grid that holds radii up to `reach` in every channel, and each channel's magnification."""
    stretch, field = observation.stretch, observation.field
    zoom = stretch.max() / stretch if "sdi" in modes else np.ones(len(stretch))
    farthest = max(*field.center, *(np.subtract(field.shape[::-1], field.center) - 1))
    half = math.ceil(min(reach, farthest) * zoom.max())
    # The star keeps its place within a pixel, so that unmagnified frames are only copied.
    x, y = (half + value - round(value) for value in field.center)
    return Field((2 * half + 1,) * 2, (x, y), field.mirrored), zoom


def gather_samples(
    observation: Observation, modes: frozenset[str], inner: float, reach: float, context: Context
) -> Samples:
    grid, zoom = grid_for(observation, modes, reach)
    cubes = [observation.cube] + (
        [observation.library] if "rdi" in modes and observation.library is not None else []
    )
    count, channels = sum(map(len, cubes)), observation.channels
    frames: Array = np.empty((count, channels, grid.shape[0] * grid.shape[1]), np.float32)
    (dx, dy), radii = grid.offsets(), grid.radii().ravel()
    stuck = np.zeros(observation.field.shape, bool)
    for channel in range(channels):
        planes = np.concatenate([_without_blanks(cube[:, channel], stuck) for cube in cubes])
        frames[:, channel] = Splines(planes).sample(
            dx, dy, zoom_matrix(1 / zoom[channel], observation.field.center)
        )
        frames[:, channel, (radii < inner * zoom[channel]) | (radii >= reach * zoom.max())] = np.nan
    if stuck_count := np.count_nonzero(
        stuck & (np.abs(observation.field.radii() - (inner + reach) / 2) < (reach - inner) / 2)
    ):
        context.warn(
            f"{stuck_count} pixels have the same value in every frame, and count as missing"
        )
    frames = frames.reshape(count * channels, -1)
    known = ~np.isnan(frames)
    frames[~known] = 0
    level, gain = _levels(frames, known)
    if count == observation.exposures and "sdi" not in modes:  # one star, and no channels mixed
        gain[:] = np.median(gain)
    else:
        frames -= level[:, None].astype(np.float32)
    frames /= gain[:, None]
    for columns in pieces(frames.shape[1], _FILLED_TOGETHER):
        values = frames[:, columns].astype(np.float64)
        fill_gaps(values, ~known[:, columns])
        frames[:, columns] = values
    exposure = np.repeat(np.arange(count), channels)
    exposure[exposure >= observation.exposures] = LIBRARY
    shape = (len(frames), *grid.shape)
    channel_of = np.tile(np.arange(channels), count)
    return Samples(
        frames.reshape(shape),
        known.reshape(shape),
        grid,
        exposure,
        channel_of,
        gain,
        zoom,
        observation,
    )


def _without_blanks(planes: Array, stuck: Mask) -> Array:
    """With NaN for blank frames and for pixels that never change, which are added to `stuck`.

    Padding or saturation has no noise, and would get all the weight.
    """
    planes = np.where(not_blank(planes)[:, None, None], planes, np.nan)
    same = (np.fmin.reduce(planes) == np.fmax.reduce(planes)) & (
        np.isfinite(planes).sum(axis=0) >= _STUCK_FRAMES
    )
    planes[:, same] = np.nan
    stuck |= same
    return planes


def _levels(frames: Array, known: Mask) -> tuple[Array, Array]:
    """Each frame's mean and contrast over the pixels that nearly all have."""
    seen = known.sum(axis=0)
    common = seen >= 0.9 * seen.max()
    values, present = frames[:, common].astype(np.float64), known[:, common]
    mean = ratio(values.sum(axis=1), present.sum(axis=1), 0)
    spread = ratio(
        np.abs(values - mean[:, None]).sum(axis=1, where=present), present.sum(axis=1), 0
    )
    return mean, np.where(spread > 0, spread, spread.max() or 1)
