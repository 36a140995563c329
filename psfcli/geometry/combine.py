"""Derotate residual frames and combine them over time."""

import math

import numpy as np

from psfcli.arrays import Array, Index, pieces, ratio
from psfcli.geometry.resample import Splines
from psfcli.geometry.sky import Field
from psfcli.runtime.context import Context
from psfcli.runtime.memory import PIECE_BYTES, release, walk

_FRAMES_PER_SUM = 16  # partial sums are added in a fixed order, whatever the number of workers
_SURROUND = 4  # pixels of zeros kept round the zones, for the spline to settle


class Derotator:
    """Turns frames north-up, where both are known only on a list of flat `pixels`.

    Off the list a frame counts as zero, which is what a residual averages.
    """

    def __init__(self, field: Field, pixels: Index) -> None:
        self._field = field
        self._offsets = field.offsets(pixels)
        y, x = np.divmod(pixels, field.shape[1])
        low = np.maximum([y.min() - _SURROUND, x.min() - _SURROUND], 0)
        high = np.minimum([y.max() + _SURROUND + 1, x.max() + _SURROUND + 1], field.shape)
        self._corner = low[::-1]
        self._source = np.full(high - low, len(pixels))
        self._source[y - low[0], x - low[1]] = np.arange(len(pixels))

    def turn(self, values: Array, angle: float) -> Array:
        """North-up values (..., pixel) of the planes (..., pixel) of one exposure."""
        padded = np.zeros((*values.shape[:-1], values.shape[-1] + 1), np.float32)
        padded[..., :-1] = values
        planes = padded.reshape(-1, padded.shape[-1]).take(self._source, axis=1, mode="wrap")
        matrix = self._field.sky_to_frame(angle)
        matrix[:, 2] -= self._corner
        return Splines(planes).sample(*self._offsets, matrix).reshape(values.shape)


def combine(
    values: Array,
    pixels: Index,
    rings: Index,
    field: Field,
    angles: Array,
    method: str,
    context: Context,
) -> tuple[Array, Array]:
    """The north-up image and its weight, both (output, wavelength, pixel).

    `values` is (output, time, wavelength, pixel), and `rings` the number of pixels in each annulus,
    in their order. `method` is "mean", "median" or "weighted": by the inverse of each frame's
    variance in each annulus. Missing values are skipped; a pixel with none at all is NaN.
    """
    derotator = Derotator(field, pixels)
    advance = context.counter("Derotating", len(angles))
    shape = (len(values), *values.shape[2:])
    most = context.workspace.at_once(60 * math.prod(shape))

    def turned(exposure: int) -> Array:
        with context.stage("derotating"):
            frame = derotator.turn(values[:, exposure], angles[exposure])
            release(values)
        advance(1)
        return frame

    def partial_sums(exposures: slice) -> tuple[Array, Array]:
        total, weight, whole = np.zeros(shape), np.zeros(shape), 0
        for exposure in range(exposures.start, exposures.stop):
            frame = turned(exposure)
            with context.stage("combining"):
                if method == "mean" and not np.isnan(frame.min()):
                    total += frame
                    whole += 1
                    continue
                known = ~np.isnan(frame)
                share = (
                    known * _weights(values[:, exposure], rings) if method == "weighted" else known
                )
                total += np.where(known, frame, 0) * share
                weight += share
        return total, weight + whole

    if method == "median":
        stack = context.workspace.empty((len(angles), *shape))

        def keep(exposure: int) -> None:
            stack[exposure] = turned(exposure)
            release(stack)

        context.pool.map(keep, range(len(angles)), most)
        image = _median(stack.reshape(len(angles), -1), context).reshape(shape)
        return image, np.isfinite(image) * 1.0

    total, weight = np.zeros(shape), np.zeros(shape)
    blocks = pieces(len(angles), _FRAMES_PER_SUM if len(angles) > 64 else 4)
    for wave in pieces(len(blocks), min(most, 8 * context.pool.workers)):
        for more, heavier in context.pool.map(partial_sums, blocks[wave]):
            total += more
            weight += heavier
    return ratio(total, weight), weight


def _weights(frame: Array, rings: Index) -> Array:
    known, starts = ~np.isnan(frame), np.cumsum(rings) - rings
    frame = np.where(known, frame, 0).astype(np.float64)
    count, first, second = (np.add.reduceat(a, starts, -1) for a in (known * 1.0, frame, frame**2))
    variance = ratio(second - ratio(first**2, count, 0), count - 1, np.inf)
    # The floor keeps a noise-free frame's weight finite.
    return np.repeat(1 / np.maximum(variance, 1e-100), rings, axis=-1)


def _median(stack: Array, context: Context) -> Array:
    """Over the first axis of (time, n), skipping NaN."""

    def of_columns(columns: slice) -> Array:
        with context.stage("combining"):
            series = np.empty((columns.stop - columns.start, len(stack)), np.float32)
            for rows in walk(stack):
                series[:, rows] = stack[rows, columns].T
            series.sort(axis=1)
            count = np.full(len(series), len(stack))
            gappy = np.isnan(series[:, -1])
            count[gappy] -= np.isnan(series[gappy]).sum(axis=1)
            each = np.arange(len(series))
            return (
                series[each, (count - 1) // 2].astype(np.float64) + series[each, count // 2]
            ) / 2

    width = PIECE_BYTES // (16 * len(stack))
    return np.concatenate(context.pool.map(of_columns, pieces(stack.shape[1], width)))
