"""Eigenpairs of symmetric tridiagonal matrices, one matrix per lane.

`diagonal[j]` and `coupling[j]`, which joins rows j - 1 and j, are rows of LANES numbers.
Eigenvalues are scaled to lie between 0 and 1.
"""

from typing import Any

from psfcli.native.simd import (
    F64,
    Vector,
    generic,
    helper,
    load,
    magnitude,
    splat,
    sqrt,
    store,
    where,
)
from psfcli.native.sizes import LANES

SMALLEST = 1e-14


@generic
def get(rows: Any, row: int) -> Any:
    return load(rows, row * LANES, LANES)


@generic
def put(rows: Any, row: int, value: Any) -> None:
    store(rows, row * LANES, value)


@helper
def _next_pivot(shifted: Vector, coupling: Vector, pivot: Vector) -> Vector:
    pivot = shifted - coupling * coupling / pivot
    return where(magnitude(pivot) > 1e-100, pivot, -1e-100)


@helper
def count_above(diagonal: F64, coupling: F64, size: int, level: Vector) -> Vector:
    """How many eigenvalues exceed `level`, by Sylvester's law of inertia."""
    pivot, count = splat(1e300, LANES), splat(0.0, LANES)
    for j in range(size):
        pivot = _next_pivot(get(diagonal, j) - level, get(coupling, j), pivot)
        count = count + (pivot > 0.0)
    return count


@helper
def eigenvalue(diagonal: F64, coupling: F64, size: int, rank: int, halvings: int) -> Vector:
    """The eigenvalue with `rank` others above it, by bisection of its logarithm."""
    low, high = splat(SMALLEST, LANES), splat(1.01, LANES)
    for _ in range(halvings):
        middle = sqrt(low * high)
        above = count_above(diagonal, coupling, size, middle) > rank
        low, high = where(above, middle, low), where(above, high, middle)
    return sqrt(low * high)


@helper
def eigenvector(
    diagonal: F64, coupling: F64, size: int, value: Vector, out: F64, down: F64, up: F64
) -> None:
    """The unit eigenvector of `value`, by a twisted factorisation; `down` and `up` are scratch."""
    pivot = splat(1e300, LANES)
    for j in range(size):
        pivot = _next_pivot(get(diagonal, j) - value, get(coupling, j), pivot)
        put(down, j, pivot)
    pivot, least, twist = splat(1e300, LANES), splat(1e300, LANES), splat(0.0, LANES)
    for j in range(size - 1, -1, -1):
        shifted = get(diagonal, j) - value
        pivot = _next_pivot(shifted, get(coupling, j + 1), pivot)
        put(up, j, pivot)
        defect = magnitude(get(down, j) + pivot - shifted)
        twist, least = where(least > defect, j, twist), where(least > defect, defect, least)

    entry = splat(1.0, LANES)
    for j in range(size - 1, -1, -1):
        entry = where(twist > j, 0.0 - get(coupling, j + 1) * entry / get(down, j), 1.0)
        put(out, j, entry)
    norm = splat(0.0, LANES)
    for j in range(size):
        entry = where(j > twist, 0.0 - get(coupling, j) * entry / get(up, j), get(out, j))
        put(out, j, entry)
        norm = norm + entry * entry
    scale = 1.0 / sqrt(norm)
    for j in range(size):
        put(out, j, get(out, j) * scale)
