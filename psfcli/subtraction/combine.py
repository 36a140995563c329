"""Derotate residual frames and combine them over time (Marois et al. 2006)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Index, finite_median, pieces, ratio
from psfcli.geometry.resample import Derotator
from psfcli.phrases import counted, inflected
from psfcli.runtime.context import Context
from psfcli.runtime.memory import PIECE_BYTES, row_pieces
from psfcli.runtime.parallel import pipeline, side_by_side

_BYTES_PER_VALUE = 60  # that a thread needs to derotate and add one value of an exposure
_LEAST_BYTES_PER_VALUE = 45  # with the totals, where there are many images
_BYTES_PER_PIXEL = 70  # for its place in the zones, in the frame and on the sky
_SORTING_BYTES = 16  # likewise for the median
# Partial sums are added in a fixed order, so that the number of workers cannot change the result.
_EXPOSURES_PER_SUM = 16
_EXPOSURES_PER_SHORT_SUM = 4  # so that a short sequence still fills the threads
_SHORT_SEQUENCE = 64
_FEW_VALUES = 2**14  # in an exposure, that are done before a thread has begun
_MOST_WEIGHT = 10  # times that of the frame a quarter of the way from quietest to noisiest
_LEAST_VARIANCE = 1e-100  # gives noise-free frames a finite weight


class Combined(NamedTuple):
    """North-up values, and the weight behind each, both (output, wavelength, pixel)."""

    values: Array
    weights: Array


def reserve_for_combining(shape: tuple[int, ...], context: Context) -> int:
    """The bytes that residuals of this `shape` will need, as an exposure is derotated whole.

    Raises InputError if the budget is too small.
    """
    outputs, _, channels, pixels = shape
    size = pixels * (_BYTES_PER_PIXEL + _LEAST_BYTES_PER_VALUE * outputs * channels)
    if size < PIECE_BYTES:
        return 0
    context.workspace.require(
        size,
        purpose=f"derotating {counted(outputs * channels, 'image')} of {pixels} pixels",
        remedy="Give a smaller --outer, or fewer counts or channels",
    )
    return size


def combine(
    values: Array,
    derotator: Derotator,
    angles: Array,
    context: Context,
    *,
    how: str,
    annulus_sizes: Index,
) -> Combined:
    """Derotate and combine residuals (output, time, wavelength, pixel).

    `how` is "mean", "median" or "weighted": by the inverse of each frame's variance in each
    annulus. `annulus_sizes` counts the pixels of each, in their order. Missing values are skipped;
    a pixel with none at all is NaN.
    """
    advance = context.counter("Derotating", len(angles))
    shape = (len(values), *values.shape[2:])

    def derotated(exposure: int) -> Array:
        with context.stage("derotating"):
            north_up = derotator.derotate(values[:, exposure], angles[exposure])
        advance(1)
        return north_up

    if how == "median":
        return _median(derotated, len(angles), shape, context)
    weights = _inverse_variances(values, annulus_sizes, context) if how == "weighted" else None

    def partial_sum(exposures: slice) -> tuple[Array, Array]:
        if weights is None:
            with context.stage("derotating"):
                sums = derotator.sums(values[:, exposures].swapaxes(0, 1), angles[exposures])
            advance(exposures.stop - exposures.start)
            return sums
        total = np.zeros(shape)
        weight = np.zeros(shape)
        for exposure in range(exposures.start, exposures.stop):
            north_up = derotated(exposure)
            with context.stage("combining"):
                known = ~np.isnan(north_up)
                share = known * np.repeat(weights[exposure], annulus_sizes, axis=-1)
                total += np.where(known, north_up, 0) * share
                weight += share
        return total, weight

    is_short = len(angles) <= _SHORT_SEQUENCE and math.prod(shape) > _FEW_VALUES
    blocks = pieces(len(angles), _EXPOSURES_PER_SHORT_SUM if is_short else _EXPOSURES_PER_SUM)
    sums = np.zeros((2, *shape))

    def add(parts: tuple[Array, Array]) -> None:
        with context.stage("combining"):
            sums[0] += parts[0]
            sums[1] += parts[1]

    pipeline(blocks, partial_sum, add, size=_task_bytes(shape))
    return Combined(ratio(*sums), sums[1])


def _task_bytes(shape: tuple[int, ...]) -> int:
    return _BYTES_PER_VALUE * math.prod(shape) + _BYTES_PER_PIXEL * shape[-1]


def _inverse_variances(values: Array, annulus_sizes: Index, context: Context) -> Array:
    """(time, output, wavelength, annulus)."""
    starts = np.cumsum(annulus_sizes) - annulus_sizes

    def variance(exposure: int) -> Array:
        with context.stage("combining"):
            known = ~np.isnan(values[:, exposure])
            filled = np.where(known, values[:, exposure], 0).astype(np.float64)
            count = np.add.reduceat(known.astype(np.float64), starts, axis=-1)
            total = np.add.reduceat(filled, starts, axis=-1)
            squares = np.add.reduceat(filled**2, starts, axis=-1)
            scatter = squares - ratio(total**2, count, otherwise=0)
            return ratio(scatter, count - 1, otherwise=np.inf)

    variances = np.array(context.pool.map(variance, range(values.shape[1])))
    # A dark frame, or one that has a duplicate, leaves almost nothing and would outweigh the rest.
    quartile = np.isfinite(variances).sum(axis=0, keepdims=True) // 4
    floor = np.take_along_axis(np.sort(variances, axis=0), quartile, axis=0) / _MOST_WEIGHT
    if quiet := np.count_nonzero((variances < floor).any(axis=(1, 2, 3))):
        warning = (
            f"{quiet} [frame has|frames have] far less noise than the rest, "
            "and [its weight was|their weights were] capped"
        )
        context.warn(inflected(quiet, warning))
    return 1 / np.maximum(variances, np.maximum(floor, _LEAST_VARIANCE))


def _median(
    derotated: Callable[[int], Array], exposures: int, shape: tuple[int, ...], context: Context
) -> Combined:
    cube = context.workspace.empty((exposures, math.prod(shape)))

    def keep(exposure: int) -> None:
        cube[exposure] = derotated(exposure).ravel()

    def median_of(columns: slice) -> Array:
        with context.stage("combining"):
            return finite_median(
                np.vstack([cube[rows, columns].copy() for rows in row_pieces(cube)])
            )

    side_by_side(keep, range(exposures), size=_task_bytes(shape))
    blocks = pieces(cube.shape[1], PIECE_BYTES // (_SORTING_BYTES * exposures))
    median = np.concatenate(context.pool.map(median_of, blocks), dtype=np.float64).reshape(shape)
    return Combined(median, np.isfinite(median).astype(np.float64))
