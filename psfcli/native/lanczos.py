"""KLIP coefficients of LANES neighbouring targets from one pass over their shared covariance.

Each lane runs the Lanczos iteration on its own reference set, which is a mask on the shared
matrix. It starts from g, the target's covariance with its references, so the coefficients
Φ Λ⁻¹ Φᵀ g need only the first row of the Ritz vectors. Vectors are rows of LANES numbers.
"""

from psfcli.native.covariance import multiply, pack
from psfcli.native.simd import (
    F32,
    F64,
    I64,
    Vector,
    advance,
    generic,
    helper,
    magnitude,
    splat,
    sqrt,
    total,
    where,
)
from psfcli.native.sizes import LANES
from psfcli.native.tridiagonal import count_above, eigenvalue, eigenvector, get, put

TOLERANCE = 1e-4  # on a Ritz pair's residual over its gap, which bounds the eigenvector's error
EXHAUSTED = 1e-14  # a new direction this short, relative to the trace, is rounding error
RESOLVED = 1e-11  # eigenvalues, and gaps between them, must exceed this share of the trace
ROUNDING = 6e-9  # of the float32 products, relative to the eigenvalue that they make
STEADY = 1e-5  # the most that rounding may turn the eigenvectors on either side of a count
SEPARATED = 1e-6  # closer Ritz values, relative to their size, give unreliable vectors


@helper
def _dot(a: F64, b: F64, size: int) -> Vector:
    even = odd = splat(0.0, LANES)
    for i in range(0, size, 2):
        even, odd = even + get(a, i) * get(b, i), odd + get(a, i + 1) * get(b, i + 1)
    return even + odd


@helper
def _add(out: F64, factor: Vector, vector: F64, size: int) -> None:
    for i in range(size):
        put(out, i, get(out, i) + factor * get(vector, i))


@helper
def _orthogonalise(vector: F64, basis: F64, count: int, size: int) -> None:
    """Remove the first `count` basis vectors from `vector`, four at a time."""
    length = size * LANES
    for first in range(0, count - 3, 4):
        p = advance(basis, first * length)
        q, r, s = advance(p, length), advance(p, 2 * length), advance(p, 3 * length)
        a = b = c = d = splat(0.0, LANES)
        for i in range(size):
            x = get(vector, i)
            a, b, c, d = a + x * get(p, i), b + x * get(q, i), c + x * get(r, i), d + x * get(s, i)
        for i in range(size):
            x = get(vector, i) - a * get(p, i) - b * get(q, i)
            put(vector, i, x - c * get(r, i) - d * get(s, i))
    for rest in range(count - count % 4, count):
        p = advance(basis, rest * length)
        _add(vector, 0.0 - _dot(vector, p, size), p, size)


@helper
def _normalise(vector: F64, size: int, shortest: float) -> Vector:
    norm = sqrt(_dot(vector, vector, size))
    scale = where(norm > shortest, 1.0 / norm, 0.0)
    for i in range(size):
        put(vector, i, get(vector, i) * scale)
    return where(norm > shortest, norm, 0.0)


@generic
def _extend(
    matrix: tuple[F32, F32, F64, int],
    size: int,
    mask: F64,
    basis: F64,
    diagonal: F64,
    coupling: F64,
    step: int,
) -> None:
    """One Lanczos step: basis vector `step + 1` and row `step` of the tridiagonal matrix."""
    current = advance(basis, step * size * LANES)
    following = advance(current, size * LANES)
    multiply(matrix[0], matrix[1], matrix[2], matrix[3], size, mask, current, following)
    if step > 0:
        _add(following, 0.0 - get(coupling, step), advance(current, -size * LANES), size)
    put(diagonal, step, _dot(following, current, size))
    _add(following, 0.0 - get(diagonal, step), current, size)
    _orthogonalise(following, basis, step + 1, size)
    put(coupling, step + 1, _normalise(following, size, EXHAUSTED))


@helper
def _unconverged(diagonal: F64, coupling: F64, steps: int, rank: int, scratch: F64) -> Vector:
    """The lanes where more steps would improve Ritz pair `rank`, the slowest to converge."""
    value = eigenvalue(diagonal, coupling, steps, rank, 36)
    gap = value - eigenvalue(diagonal, coupling, steps, rank + 1, 24)
    down, up = advance(scratch, steps * LANES), advance(scratch, 2 * steps * LANES)
    eigenvector(diagonal, coupling, steps, value, scratch, down, up)
    residual = magnitude(get(coupling, steps) * get(scratch, steps - 1))
    return (residual > gap * (0.5 * TOLERANCE)) * (gap > value * SEPARATED + RESOLVED)


def coefficients(
    remainder: F32,
    stride: int,
    bright: F64,
    bright_rank: int,
    members: I64,
    size: int,
    mask: F64,
    noise: F64,
    counts: I64,
    count_total: int,
    most_steps: int,
    rounding: F64,
    panels: F32,
    narrow: F32,
    basis: F64,
    work: F64,
    out: F64,
    trusted: F64,
) -> None:
    """Fill `out` (count, member, lane), and set `trusted` to 1 in the lanes that passed all checks.

    `size`, the number of `members`, is a multiple of PANEL. `mask` (member, lane) is zero off a
    lane's references and the inverse of their trace on them. The first vector of `basis` is g over
    the trace. `counts` ascend. `out` starts as zeros, and `work` holds 6 (most_steps + 1) rows.
    `rounding` is each lane's error from holding the matrix in float32, over the trace.
    """
    rows = (most_steps + 1) * LANES
    diagonal, coupling, solution = work, advance(work, rows), advance(work, 2 * rows)
    ritz, down, up = advance(work, 3 * rows), advance(work, 4 * rows), advance(work, 5 * rows)
    largest, zero = counts[count_total - 1], splat(0.0, LANES)
    pack(remainder, stride, members, size, panels)
    matrix = panels, narrow, bright, bright_rank
    length = _normalise(basis, size, EXHAUSTED)
    put(coupling, 0, zero)

    steps = 0
    while steps + 5 + steps // 10 < most_steps:
        _extend(matrix, size, mask, basis, diagonal, coupling, steps)
        steps += 1
        due = steps >= largest + largest // 2 + 4 and steps % 2 == 0
        if due and total(_unconverged(diagonal, coupling, steps, largest - 1, ritz)) == 0:
            break

    for j in range(steps):
        put(solution, j, zero)
    good, worst, level, done = splat(1.0, LANES), zero, zero, 0
    value = eigenvalue(diagonal, coupling, steps, 0, 48)
    for rank in range(largest):
        below = eigenvalue(diagonal, coupling, steps, rank + 1, 48)
        eigenvector(diagonal, coupling, steps, value, ritz, down, up)
        _add(solution, length * get(ritz, 0) / value, ritz, steps)
        residual = magnitude(get(coupling, steps) * get(ritz, steps - 1)) / value
        worst = where(residual > worst, residual, worst)
        good = good * (value - below > value * SEPARATED + RESOLVED)
        if rank + 1 == counts[done]:
            good = good * ((value - below) * TOLERANCE > worst * value)
            good = good * ((value - below) * STEADY > get(rounding, 0) + ROUNDING * value)
            for j in range(steps):
                vector = advance(basis, j * size * LANES)
                _add(advance(out, done * size * LANES), get(solution, j), vector, size)
            done += 1
        level, value = (value + below) * 0.5, below

    # An eigenvector that g does not touch, or the twin of a repeated eigenvalue, stays outside
    # the basis and would shift the count. Restart from noise, and look for one above the cut.
    # Rounding may have begun to draw one into the last few vectors, so those are given up.
    extra = min(5 + steps // 10, most_steps - steps)
    steps -= min(4, steps // 6)
    probe = advance(basis, steps * size * LANES)
    for i in range(size):
        put(probe, i, where(get(mask, i), get(noise, i), 0.0))
    _orthogonalise(probe, basis, steps, size)
    _orthogonalise(probe, basis, steps, size)
    _normalise(probe, size, 1e-8)
    put(coupling, steps, zero)
    for step in range(steps, steps + extra):
        _extend(matrix, size, mask, basis, diagonal, coupling, step)
    start = steps * LANES
    missed = count_above(advance(diagonal, start), advance(coupling, start), extra, level)
    # Neighbours share their spectrum's structure, so one lane's miss condemns them all.
    put(trusted, 0, good if total(missed * (level > RESOLVED)) == 0 else zero)
