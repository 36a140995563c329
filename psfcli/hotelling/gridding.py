"""Put the frames on a square grid round the star, rescaled for SDI, and fill their gaps."""

import math

import numpy as np

from psfcli.arrays import Array, Mask, not_blank, pieces, ratio
from psfcli.backend.resampling import Splines
from psfcli.geometry.references import LIBRARY
from psfcli.geometry.sky import Grid
from psfcli.hotelling.frames import GriddedFrames
from psfcli.observation import Observation
from psfcli.phrases import inflected
from psfcli.preparation.missing import fill_gaps
from psfcli.runtime.context import Context
from psfcli.runtime.memory import PIECE_BYTES, row_pieces
from psfcli.runtime.parallel import pipeline, side_by_side

_ON_PIXEL = 1e-4  # pixels; points this near to the centres take the pixels' own values
_STUCK_FRAMES = 5  # in fewer, a pixel of whole counts may repeat by chance
_FILLED_TOGETHER = 2000  # pixels: few enough for some principal images to describe them
_NEARLY_ALL = 0.9  # of the frames, which must have a pixel for it to set their levels
_TASK_BYTES = 4 * PIECE_BYTES  # to resample some frames


def grid_frames(
    observation: Observation, modes: frozenset[str], context: Context, *, inner: float, reach: float
) -> GriddedFrames:
    """The data from radius `inner` to `reach`, with every gap filled."""
    grid, zoom = _square_grid(observation, modes, reach)
    cubes = _cubes(observation, modes)
    exposures = sum(len(cube) for cube in cubes)
    channels = observation.channels
    shape = (exposures, channels, math.prod(grid.shape))
    # Each measurement rewrites two copies of the frames many times, and only reads these.
    for_copies = 2 * 4 * math.prod(shape)
    values = context.workspace.empty(shape, leaving=for_copies)
    dx, dy = (offsets.ravel() for offsets in grid.offsets())
    radii = grid.radii().ravel()
    starts = np.cumsum([0, *map(len, cubes)])

    def resample(place: tuple[int, ...]) -> Mask:
        star, channel = place
        return _resample(
            cubes[star][:, channel],
            values[starts[star] : starts[star + 1], channel],
            context,
            x=dx / zoom[channel] + observation.grid.center[0],
            y=dy / zoom[channel] + observation.grid.center[1],
            outside=(radii < inner * zoom[channel]) | (radii >= reach * zoom.max()),
        )

    any_stuck = np.any(
        side_by_side(resample, np.ndindex(len(cubes), channels), size=_TASK_BYTES), axis=0
    )
    in_use = np.abs(observation.grid.radii() - (inner + reach) / 2) < (reach - inner) / 2
    if count := np.count_nonzero(any_stuck & in_use):
        warning = "[pixel has|pixels have] the same value in every frame, and count[s|] as missing"
        context.warn(inflected(count, f"{count} {warning}"))

    values = values.reshape(exposures * channels, -1)
    known = context.workspace.empty(values.shape, dtype=np.bool_, leaving=for_copies)
    frames_of_pixel = np.zeros(values.shape[1], np.int32)
    has_data = np.zeros(len(values), bool)

    def find_known(rows: slice) -> Array:
        missing = np.isnan(values[rows])
        known[rows] = ~missing
        np.copyto(values[rows], 0, where=missing)
        has_data[rows] = ~missing.all(axis=1)
        return len(missing) - missing.sum(axis=0, dtype=np.int32)

    pipeline(row_pieces(values), find_known, frames_of_pixel.__iadd__)
    level, unit = _levels(values, known, frames_of_pixel >= _NEARLY_ALL * frames_of_pixel.max())
    if len(cubes) == 1 and "sdi" not in modes:  # one star, and no channels mixed
        level[:] = 0
        unit[:] = np.median(unit)

    def to_order_one(rows: slice) -> None:
        some = values[rows]
        some -= level[rows, None].astype(np.float32)
        some /= unit[rows, None].astype(np.float32)

    side_by_side(to_order_one, row_pieces(values))

    def fill(pixels: slice) -> None:
        with context.stage("filling gaps"):
            if np.isin(frames_of_pixel[pixels], (0, len(values))).all():
                values[:, pixels] *= frames_of_pixel[pixels] > 0
            else:
                filled = values[:, pixels].astype(np.float64)
                fill_gaps(filled, ~known[:, pixels])
                values[:, pixels] = filled

    context.pool.map(fill, pieces(values.shape[1], _FILLED_TOGETHER))
    exposure = np.repeat(np.arange(exposures), channels)
    exposure[exposure >= observation.exposures] = LIBRARY
    return GriddedFrames(
        values=values.reshape(-1, *grid.shape),
        known=known.reshape(-1, *grid.shape),
        has_data=has_data,
        grid=grid,
        exposure=exposure,
        channel=np.tile(np.arange(channels), exposures),
        unit=unit,
        zoom=zoom,
        observation=observation,
    )


def _cubes(observation: Observation, modes: frozenset[str]) -> list[Array]:
    if "rdi" in modes and observation.library is not None:
        return [observation.cube, observation.library]
    return [observation.cube]


def _square_grid(
    observation: Observation, modes: frozenset[str], reach: float
) -> tuple[Grid, Array]:
    """A grid that holds radii up to `reach` in every channel, and each channel's zoom."""
    stretch = observation.stretch
    zoom = stretch.max() / stretch if "sdi" in modes else np.ones(len(stretch))
    ny, nx = observation.grid.shape
    x, y = observation.grid.center
    farthest_edge = max(x, y, nx - x - 1, ny - y - 1)
    half = math.ceil(min(reach, farthest_edge) * zoom.max())
    # The star keeps its place within a pixel, so that frames with no zoom are only copied.
    center = (half + x - round(x), half + y - round(y))
    return Grid((2 * half + 1, 2 * half + 1), center, observation.grid.mirrored), zoom


def _resample(
    frames: Array, out: Array, context: Context, *, x: Array, y: Array, outside: Mask
) -> Mask:
    """Fill `out` (frame, point) with the frames at the pixels `x`, `y`, and NaN `outside`.

    Blank frames and pixels that never change become NaN too: padding or saturation has no noise,
    and would get all the weight. Returns those pixels (y, x).
    """
    varies = np.zeros(len(frames), bool)
    least = np.full(frames.shape[1:], np.nan, np.float32)
    most = least.copy()
    count = np.zeros(least.shape, np.int32)
    some_frames = pieces(len(frames), PIECE_BYTES // (4 * max(least.size, len(x))))
    for rows in some_frames:
        varies[rows] = not_blank(frames[rows])
        some = frames[rows] if varies[rows].all() else frames[rows][varies[rows]]
        np.fmin(least, np.fmin.reduce(some, initial=np.nan), out=least)
        np.fmax(most, np.fmax.reduce(some, initial=np.nan), out=most)
        count += np.isfinite(some).sum(axis=0, dtype=np.int32)
    stuck = (least == most) & (count >= _STUCK_FRAMES)
    height, width = stuck.shape
    outside = outside | (x < -0.5) | (x > width - 0.5) | (y < -0.5) | (y > height - 0.5)
    # A spline would add the rounding error of the starlight to what is left of it.
    on_pixels = max(np.abs(x - x.round()).max(), np.abs(y - y.round()).max()) < _ON_PIXEL
    nearest = (y.round() * width + x.round()).astype(np.intp).ravel()

    def resample(rows: slice) -> None:
        with context.stage("resampling"):
            images = frames[rows].copy()
            images[~varies[rows]] = np.nan
            images[:, stuck] = np.nan
            if on_pixels:
                values = images.reshape(len(images), -1).take(nearest, axis=1, mode="clip")
            else:
                values = Splines(images).sample(x, y, np.eye(2, 3))
            np.copyto(values, np.nan, where=outside)
            out[rows] = values

    context.pool.map(resample, some_frames)
    return stuck


def _levels(values: Array, known: Mask, common: Mask) -> tuple[Array, Array]:
    """Each frame's mean, and its mean distance from that, over the `common` pixels (pixel,)."""
    mean = np.zeros(len(values))
    spread = np.zeros(len(values))

    def measure(rows: slice) -> None:
        counted = known[rows] & common
        count = counted.view(np.uint8).sum(axis=1, dtype=np.uint32)
        own = values[rows] * counted
        mean[rows] = ratio(own.sum(axis=1, dtype=np.float64), count, otherwise=0)
        own -= mean[rows, None].astype(np.float32)
        own *= counted
        spread[rows] = ratio(np.abs(own, out=own).sum(axis=1, dtype=np.float64), count, otherwise=0)

    side_by_side(measure, row_pieces(values), size=2 * PIECE_BYTES)
    return mean, np.where(spread > 0, spread, spread.max() or 1)
