"""Derotate residual frames and combine them over time."""

import math

import numpy as np

from psfcli.arrays import Array, Index, pieces, ratio
from psfcli.geometry.resample import Splines
from psfcli.geometry.sky import Field
from psfcli.runtime.context import Context
from psfcli.runtime.memory import PIECE_BYTES, release, walk

_FRAMES_PER_SUM = 16  # partial sums are added in a fixed order, whatever the number of workers
_MOST_WEIGHT = 10  # times that of the frame a quarter of the way from quietest to noisiest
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

    weights = _weights(values, rings, context) if method == "weighted" else None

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
                    known
                    if weights is None
                    else known * np.repeat(weights[exposure], rings, axis=-1)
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


def _weights(values: Array, rings: Index, context: Context) -> Array:
    """Inverse variances (time, output, wavelength, annulus)."""
    starts = np.cumsum(rings) - rings

    def variance(exposure: int) -> Array:
        with context.stage("combining"):
            known = ~np.isnan(values[:, exposure])
            frame = np.where(known, values[:, exposure], 0).astype(np.float64)
            release(values)
            count, first, second = (
                np.add.reduceat(a, starts, -1) for a in (known * 1.0, frame, frame**2)
            )
            return ratio(second - ratio(first**2, count, 0), count - 1, np.inf)

    variances = np.array(context.pool.map(variance, range(values.shape[1])))
    # A dark frame, or one that has a duplicate, leaves almost nothing and would outweigh the rest.
    quartile = np.isfinite(variances).sum(axis=0, keepdims=True) // 4
    floor = np.take_along_axis(np.sort(variances, axis=0), quartile, 0) / _MOST_WEIGHT
    if quiet := np.count_nonzero((variances < floor).any(axis=(1, 2, 3))):
        context.warn(
            f"{quiet} frames have far less noise than the rest, and their weights were capped"
        )
    return 1 / np.maximum(np.maximum(variances, floor), 1e-100)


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
