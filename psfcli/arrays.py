"""Names for the kinds of array that the numerical code passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.intp]


def ratio(top: Array, bottom: Array | float, otherwise: float = np.nan) -> Array:
    """`top / bottom` where `bottom` is positive, `otherwise` elsewhere."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), float(otherwise))
    return np.divide(top, bottom, out=result, where=np.greater(bottom, 0))


def finite_mean(values: Array, axis: int) -> Array:
    """Mean of the finite values along `axis`; NaN, without a warning, where there are none."""
    finite = np.isfinite(values)
    return ratio(values.sum(axis, dtype=np.float64, where=finite), finite.sum(axis))


def not_blank(planes: Array) -> Array:
    """Which planes (..., y, x) are neither constant nor all NaN."""
    return np.fmin.reduce(planes, axis=(-2, -1)) < np.fmax.reduce(planes, axis=(-2, -1))


def pieces(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` items (at least one) that cover `length`."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def equal_rows(rows: Array) -> list[Index]:
    """Indices of the rows, grouped by equal content, in order of first appearance."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(row.tobytes(), []).append(number)
    return [np.array(group) for group in groups.values()]
