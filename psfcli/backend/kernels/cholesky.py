"""Matrix products and Cholesky solutions in float32.

A matrix lies in panels of WIDTH columns, each row by row, so that every product reads memory in
order. Its height is a multiple of HEIGHT. Numbered names such as sum0 are loops unrolled by hand,
so that the values stay in registers.
"""

import math

import numpy as np

from psfcli.backend.kernels.simd import (
    F32,
    ROOMY,
    SPAN,
    advance,
    helper,
    load,
    round_up,
    splat,
    store,
    transpose_block,
)
from psfcli.backend.kernels.sizes import HEIGHT, WIDTH

_TERMS = 64  # are added up at a time: short sums round less, and stay in the fastest cache


@helper
def at(matrix: F32, height: int, row: int, column: int) -> F32:
    """Where an entry lies. The rest of its panel's row follows it."""
    within = column % WIDTH
    return advance(matrix, (column - within) * height + row * WIDTH + within)


@helper
def _eight_rows(left: F32, right: F32, depth: int, out: F32, kept: int, sign: float) -> None:
    """They become `sign` Lᵀ R, plus what they were if they are `kept`."""
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(np.float32(0), WIDTH)
    for k in range(depth):
        x = load(right, k * WIDTH, WIDTH)
        factors = advance(left, k * WIDTH)
        sum0 = sum0 + x * factors[0]
        sum1 = sum1 + x * factors[1]
        sum2 = sum2 + x * factors[2]
        sum3 = sum3 + x * factors[3]
        sum4 = sum4 + x * factors[4]
        sum5 = sum5 + x * factors[5]
        sum6 = sum6 + x * factors[6]
        sum7 = sum7 + x * factors[7]
    for row, value in enumerate((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)):
        signed = value * np.float32(sign)
        store(out, row * WIDTH, load(out, row * WIDTH, WIDTH) + signed if kept else signed)


@helper
def _quarter(left: F32, right: F32, depth: int, out: F32, kept: int, sign: float) -> None:
    """Likewise, four rows of SPAN columns."""
    sum0 = sum1 = sum2 = sum3 = splat(np.float32(0), SPAN)
    for k in range(depth):
        x = load(right, k * WIDTH, SPAN)
        factors = advance(left, k * WIDTH)
        sum0 = sum0 + x * factors[0]
        sum1 = sum1 + x * factors[1]
        sum2 = sum2 + x * factors[2]
        sum3 = sum3 + x * factors[3]
    for row, value in enumerate((sum0, sum1, sum2, sum3)):
        signed = value * np.float32(sign)
        store(out, row * WIDTH, load(out, row * WIDTH, SPAN) + signed if kept else signed)


@helper
def _in_quarters(left: F32, right: F32, depth: int, out: F32, kept: int, sign: float) -> None:
    for column in range(0, WIDTH, SPAN):
        for row in range(0, HEIGHT, HEIGHT // 2):
            part = advance(out, row * WIDTH + column)
            _quarter(advance(left, row), advance(right, column), depth, part, kept, sign)


_short_product = _eight_rows if ROOMY else _in_quarters


@helper
def tile(left: F32, right: F32, depth: int, out: F32, subtract: int) -> None:
    """Put Lᵀ R into, or take it off, HEIGHT rows of a panel. L is HEIGHT columns, and R a panel."""
    for k in range(0, max(depth, 1), _TERMS):
        factors, rows = advance(left, k * WIDTH), advance(right, k * WIDTH)
        _short_product(factors, rows, min(_TERMS, depth - k), out, subtract + k, 1 - 2 * subtract)


@helper
def transpose_rows(
    source: F32, height: int, first: int, stop: int, columns: int, out: F32, out_height: int
) -> None:
    """Rows `first` to `stop` of a matrix, so many `columns` of them, become columns of `out`."""
    for column in range(0, columns, HEIGHT):
        for row in range(first, stop, HEIGHT):
            block = at(source, height, row, column)
            transpose_block(block, WIDTH, at(out, out_height, column, row), WIDTH)


@helper
def upper_products(values: F32, depth: int, size: int, out: F32) -> None:
    """Vᵀ V (size, size) for V = `values` (depth, size): each panel down to the diagonal's end."""
    for column in range(0, size, WIDTH):
        right = at(values, depth, 0, column)
        for row in range(0, min(column + WIDTH, size), HEIGHT):
            tile(at(values, depth, 0, row), right, depth, at(out, size, row, column), 0)


@helper
def _factor_corner(corner: F32) -> bool:
    """The factor of a block (HEIGHT, HEIGHT), with its diagonal inverted; False if none."""
    for i in range(HEIGHT):
        for j in range(i, HEIGHT):
            entry = corner[i * HEIGHT + j]
            for k in range(i):
                entry -= corner[k * HEIGHT + i] * corner[k * HEIGHT + j]
            if j > i:
                corner[i * HEIGHT + j] = entry * corner[i * HEIGHT + i]
            elif entry > 0:
                corner[i * HEIGHT + i] = 1 / math.sqrt(entry)
            else:
                return False
    return True


@helper
def _divide_downwards(rows: F32, corner: F32) -> None:
    for i in range(HEIGHT):
        value = load(rows, i * WIDTH, WIDTH)
        for k in range(i):
            value = value - load(rows, k * WIDTH, WIDTH) * corner[k * HEIGHT + i]
        store(rows, i * WIDTH, value * corner[i * HEIGHT + i])


@helper
def _divide_upwards(rows: F32, corner: F32) -> None:
    for i in range(HEIGHT - 1, -1, -1):
        value = load(rows, i * WIDTH, WIDTH)
        for k in range(HEIGHT - 1, i, -1):
            value = value - load(rows, k * WIDTH, WIDTH) * corner[i * HEIGHT + k]
        store(rows, i * WIDTH, value * corner[i * HEIGHT + i])


@helper
def factor(matrix: F32, size: int, corners: F32) -> bool:
    """Turn A = UᵀU, read from its upper half, into U above the diagonal and Uᵀ below.

    The blocks on the diagonal go to `corners` (size, HEIGHT). False if A is not positive.
    """
    for column in range(0, size, WIDTH):
        panel = at(matrix, size, 0, column)
        for top in range(0, min(column + WIDTH, size), HEIGHT):
            rows = advance(panel, top * WIDTH)
            corner = advance(corners, top * HEIGHT)
            tile(at(matrix, size, 0, top), panel, top, rows, 1)
            if top >= column:
                for i in range(HEIGHT):
                    store(corner, i * HEIGHT, load(rows, i * WIDTH + top - column, HEIGHT))
                if not _factor_corner(corner):
                    return False
            _divide_downwards(rows, corner)
    for top in range(HEIGHT, size, HEIGHT):
        for row in range(0, top, HEIGHT):
            transpose_block(at(matrix, size, row, top), WIDTH, at(matrix, size, top, row), WIDTH)
    return True


@helper
def solve(factors: F32, size: int, corners: F32, panel: F32, zeros: int) -> None:
    """Turn a `panel` B (size, WIDTH) into A⁻¹B, given what `factor` left.

    So many of its first rows, a multiple of HEIGHT, are known to be `zeros`.
    """
    for top in range(zeros, size, HEIGHT):
        rows = advance(panel, top * WIDTH)
        tile(at(factors, size, zeros, top), advance(panel, zeros * WIDTH), top - zeros, rows, 1)
        _divide_downwards(rows, advance(corners, top * HEIGHT))
    for top in range(size - HEIGHT, -1, -HEIGHT):
        rows = advance(panel, top * WIDTH)
        below = top + HEIGHT
        tile(at(factors, size, below, top), advance(panel, below * WIDTH), size - below, rows, 1)
        _divide_upwards(rows, advance(corners, top * HEIGHT))


@helper
def cancellation(diagonal: F32, size: int, corners: F32) -> float:
    """How much `factor` magnified the rounding of a matrix that had this `diagonal`."""
    squares = 0.0
    for i in range(size):
        squares += (diagonal[i] * corners[i * HEIGHT + i % HEIGHT] ** 2) ** 2
    return math.sqrt(squares)


@helper
def solve_refined(
    factors: F32,
    size: int,
    corners: F32,
    panel: F32,
    zeros: int,
    values: F32,
    transposed: F32,
    depth: int,
    ridge: float,
    work: F32,
) -> None:
    """As `solve`, for A = VᵀV + `ridge` I, and then once more for what that solution misses.

    The miss is found from the `values` V (depth, size) themselves, so the rounding of A is undone.
    V's height is padded to whole panels of the `transposed` V. `work` is (size + height, WIDTH).
    """
    height = round_up(depth, WIDTH)
    miss = work
    halfway = advance(work, size * WIDTH)
    for place in range(0, size * WIDTH, WIDTH):
        store(miss, place, load(panel, place, WIDTH))
    solve(factors, size, corners, panel, zeros)
    for row in range(0, depth, HEIGHT):
        tile(at(transposed, size, 0, row), panel, size, advance(halfway, row * WIDTH), 0)
    for row in range(0, size, HEIGHT):
        tile(at(values, height, 0, row), halfway, depth, advance(miss, row * WIDTH), 1)
    for place in range(0, size * WIDTH, WIDTH):
        store(miss, place, load(miss, place, WIDTH) - load(panel, place, WIDTH) * np.float32(ridge))
    solve(factors, size, corners, miss, 0)
    for place in range(0, size * WIDTH, WIDTH):
        store(panel, place, load(panel, place, WIDTH) + load(miss, place, WIDTH))
