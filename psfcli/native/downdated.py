"""Products with a zone's Gram matrix in the basis of its own eigenvectors, LANES vectors at once.

There the matrix is the diagonal Λ, and each frame is a unit vector: its row of the eigenvectors. A
lane's vectors must have no part along the frames that are not its references. Taking those parts
out costs in proportion to their number, which is small in ADI.

Numbered names such as dot0 are loops unrolled by hand, so that the values stay in registers.
"""

from typing import NamedTuple

from psfcli.native.simd import (
    F32,
    F64,
    I64,
    LANES_AT_ONCE,
    Floats,
    Vector,
    advance,
    double,
    generic,
    get,
    helper,
    load,
    precise_as,
    put,
    splat,
    store,
)
from psfcli.native.sizes import EXCLUDED_COLUMNS, LANES


class Downdated(NamedTuple):
    """The `eigenvalues` (size,), times each lane's `scale`, without some `excluded` frames.

    Those are (group, size, EXCLUDED_COLUMNS), for so many `groups`. `lacks` (frame, LANES) is 1
    where a lane excludes the frame, and else 0. `parts` has room for EXCLUDED_COLUMNS rows.
    """

    eigenvalues: Floats
    scale: Vector
    excluded: Floats
    groups: int
    lacks: Floats
    parts: Floats


@generic
def multiply(matrix: Downdated, size: int, vector: Floats, out: Floats) -> None:
    """`out` = Λ `vector`. It has yet to be confined."""
    scale = precise_as(out, matrix.scale)
    for i in range(size):
        put(out, i, get(vector, i) * scale * matrix.eigenvalues[i])


@helper
def pack(eigenvectors: F64, size: int, listed: I64, groups: int, out: F64, narrow: F32) -> None:
    """Copy the `listed` rows of the `eigenvectors` (frame, size) as `Downdated` holds them."""
    for group in range(groups):
        for column in range(EXCLUDED_COLUMNS):
            row = advance(eigenvectors, listed[group * EXCLUDED_COLUMNS + column] * size)
            for i in range(size):
                out[(group * size + i) * EXCLUDED_COLUMNS + column] = row[i]
    for i in range(groups * size * EXCLUDED_COLUMNS):
        narrow[i] = out[i]


@generic
def _parts_along(
    frames: Floats, apart: int, step: int, size: int, vector: Floats, parts: Floats
) -> None:
    """Of `vector` along EXCLUDED_COLUMNS `frames`, for LANES_AT_ONCE lanes.

    The frames are so far `apart`, and the entries of each a `step`.
    """
    zero = precise_as(vector, splat(0.0, LANES_AT_ONCE))
    dot0 = dot1 = dot2 = dot3 = dot4 = dot5 = dot6 = dot7 = zero
    for i in range(size):
        x = load(vector, i * LANES, LANES_AT_ONCE)
        v = advance(frames, i * step)
        dot0, dot1 = dot0 + x * v[0], dot1 + x * v[apart]
        dot2, dot3 = dot2 + x * v[2 * apart], dot3 + x * v[3 * apart]
        dot4, dot5 = dot4 + x * v[4 * apart], dot5 + x * v[5 * apart]
        dot6, dot7 = dot6 + x * v[6 * apart], dot7 + x * v[7 * apart]
    for row, value in enumerate((dot0, dot1, dot2, dot3, dot4, dot5, dot6, dot7)):
        store(parts, row * LANES, value)


@helper
def to_frames(eigenvectors: F64, frames: int, size: int, vector: F64, out: F64) -> None:
    """Fill `out` (frame, LANES) with the same vector in the basis of the frames.

    `frames` is a multiple of EXCLUDED_COLUMNS.
    """
    for first in range(0, frames, EXCLUDED_COLUMNS):
        rows = advance(eigenvectors, first * size)
        for lane in range(0, LANES, LANES_AT_ONCE):
            parts = advance(out, first * LANES + lane)
            _parts_along(rows, size, 1, size, advance(vector, lane), parts)


@generic
def _remove_group(frames: Floats, lacks: Floats, size: int, vector: Floats, parts: Floats) -> None:
    """For LANES_AT_ONCE lanes. `parts` gets how much of each frame went."""
    _parts_along(frames, 1, EXCLUDED_COLUMNS, size, vector, parts)
    for place in range(0, EXCLUDED_COLUMNS * LANES, LANES):
        store(parts, place, load(parts, place, LANES_AT_ONCE) * load(lacks, place, LANES_AT_ONCE))
    dot0, dot1 = load(parts, 0, LANES_AT_ONCE), load(parts, LANES, LANES_AT_ONCE)
    dot2, dot3 = load(parts, 2 * LANES, LANES_AT_ONCE), load(parts, 3 * LANES, LANES_AT_ONCE)
    dot4, dot5 = load(parts, 4 * LANES, LANES_AT_ONCE), load(parts, 5 * LANES, LANES_AT_ONCE)
    dot6, dot7 = load(parts, 6 * LANES, LANES_AT_ONCE), load(parts, 7 * LANES, LANES_AT_ONCE)
    for i in range(size):
        v = advance(frames, i * EXCLUDED_COLUMNS)
        x = load(vector, i * LANES, LANES_AT_ONCE)
        x = x - dot0 * v[0] - dot1 * v[1] - dot2 * v[2] - dot3 * v[3]
        store(vector, i * LANES, x - dot4 * v[4] - dot5 * v[5] - dot6 * v[6] - dot7 * v[7])


@generic
def confine(matrix: Downdated, size: int, vector: Floats) -> Vector:
    """Remove each lane's excluded frames from `vector`. Returns the square of what went."""
    removed = splat(0.0, LANES)
    for group in range(matrix.groups):
        for lane in range(0, LANES, LANES_AT_ONCE):
            _remove_group(
                advance(matrix.excluded, group * size * EXCLUDED_COLUMNS),
                advance(matrix.lacks, group * EXCLUDED_COLUMNS * LANES + lane),
                size,
                advance(vector, lane),
                advance(matrix.parts, lane),
            )
        for row in range(EXCLUDED_COLUMNS):
            removed = removed + double(get(matrix.parts, row) * get(matrix.parts, row))
    return removed


@generic
def exact_form(matrix: Downdated, size: int, left: F64, right: F64) -> Vector:
    """`left`ᵀ G `right` in each lane. Both are first confined in float64."""
    confine(matrix, size, left)
    confine(matrix, size, right)
    form = splat(0.0, LANES)
    for i in range(size):
        form = form + get(left, i) * get(right, i) * matrix.eigenvalues[i]
    return form * matrix.scale
