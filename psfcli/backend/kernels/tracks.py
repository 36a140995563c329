"""Matched-filter frames, and add up the results along the tracks of sky positions.

Correlating an image with a kernel's spline coefficients gives the coefficients of the filtered
image. They are worked out tile by tile, and only where a position falls.
"""

import math

import numpy as np

from psfcli.backend.kernels.simd import (
    F32,
    F64,
    I64,
    SPAN,
    Flags,
    advance,
    helper,
    kernel,
    load,
    round_up,
    splat,
    store,
)
from psfcli.backend.kernels.sizes import BORDER, HEIGHT, WIDTH, ZERO_ROWS
from psfcli.backend.kernels.spline import BLOCK, LOCATED, interpolate, locate

# Of the filtered images, in whole tiles.
_HEIGHT = "round_up(size + 2 * BORDER, HEIGHT)"
_WIDTH = "round_up(size + 2 * BORDER, WIDTH)"


@helper
def _correlate_tile(padded: F32, pitch: int, kernel: F32, side: int, out: F32) -> None:
    """`kernel` (side, side) has ZERO_ROWS before it and after it. Four rows are summed at once."""
    for top in range(0, HEIGHT, 4):
        for first in range(top * pitch, top * pitch + WIDTH, SPAN):
            sum0 = sum1 = sum2 = sum3 = splat(np.float32(0), SPAN)
            for row in range(side + ZERO_ROWS):
                for column in range(side):
                    x = load(padded, row * pitch + column + first, SPAN)
                    factors = advance(kernel, row * side + column)
                    sum0 = sum0 + x * factors[3 * side]
                    sum1 = sum1 + x * factors[2 * side]
                    sum2 = sum2 + x * factors[side]
                    sum3 = sum3 + x * factors[0]
            for row, value in enumerate((sum0, sum1, sum2, sum3)):
                store(out, row * pitch + first, value)


@helper
def _mark_tiles(
    xs: F64, ys: F64, points: int, matrix: F64, size: int, across: int, needed: Flags
) -> None:
    """Those that hold one of the 4 x 4 coefficients round a point."""
    for i in range(points):
        x = matrix[0] * xs[i] + matrix[1] * ys[i] + matrix[2]
        y = matrix[3] * xs[i] + matrix[4] * ys[i] + matrix[5]
        if -0.5 < x < size - 0.5 and -0.5 < y < size - 0.5:
            column = int(x + 1) + BORDER - 2
            row = int(y + 1) + BORDER - 2
            for tile_row in (row // HEIGHT, (row + 3) // HEIGHT):
                needed[tile_row * across + column // WIDTH] = 1
                needed[tile_row * across + (column + 3) // WIDTH] = 1


@helper
def _weigh(
    weights: F32,
    known: Flags,
    size: int,
    side: int,
    pitch: int,
    across: int,
    out: F32,
    fresh: Flags,
) -> None:
    """Put the `known` pixels' weights in `out`. Tiles that a change reaches are not `fresh`."""
    margin = side // 2 + BORDER
    for y in range(size):
        line = advance(out, (y + margin) * pitch + margin)
        own, flags = advance(weights, y * size), advance(known, y * size)
        changes = 0
        for x in range(size):
            changes += line[x] != own[x] * np.float32(flags[x])
        for x in range(size if changes else 0):
            if line[x] != own[x] * np.float32(flags[x]):
                line[x] = own[x] * np.float32(flags[x])
                bottom, top = max(y + margin - side + 1, 0), min(y + margin, size + 2 * BORDER - 1)
                left, right = max(x + margin - side + 1, 0), min(x + margin, size + 2 * BORDER - 1)
                for row in range(bottom // HEIGHT, top // HEIGHT + 1):
                    for column in range(left // WIDTH, right // WIDTH + 1):
                        fresh[row * across + column] = 0


@kernel(
    residuals="(numbers.max() + 1) * size * size",
    numbers="count",
    pixel_weights="size * size",
    known="(gaps.max() + 1) * size * size",
    gaps="count",
    kernels="2 * (side + 2 * ZERO_ROWS) * side",
    matrices="6 * count",
    scales="count",
    parts="count",
    xs="points",
    ys="points",
    out="(parts.max() + 1) * 2 * points",
    scratch={
        "images": f"4 * ({_HEIGHT} + side) * ({_WIDTH} + round_up(side, WIDTH // 2))",
        "tiles": f"2 * {_HEIGHT} * {_WIDTH} // (HEIGHT * WIDTH)",
        "values": f"{2 * BLOCK}",
        **LOCATED,
    },
)
def add_sums(
    residuals: F32,
    numbers: I64,
    count: int,
    size: int,
    pixel_weights: F32,
    known: Flags,
    gaps: I64,
    kernels: F32,
    side: int,
    matrices: F64,
    scales: F64,
    parts: I64,
    xs: F64,
    ys: F64,
    points: int,
    images: F32,
    tiles: Flags,
    corners: I64,
    weights: F32,
    values: F32,
    out: F64,
) -> None:
    """Add to `out` (part, 2, point) the signal and its weight, from `count` square `residuals`.

    The signal is a residual times the `pixel_weights`, correlated with the first of the `kernels`
    (2, side + 2 ZERO_ROWS, side) and read at the frame's matrix @ (x, y, 1), times its scale. The
    weight is the same for the `pixel_weights` alone, the second kernel and the scale's square. Each
    frame adds to its own one of the `parts`, and has only the pixels `known` at its one of `gaps`.
    """
    down = round_up(size + 2 * BORDER, HEIGHT) // HEIGHT
    across = round_up(size + 2 * BORDER, WIDTH) // WIDTH
    tile_count = down * across
    pitch = across * WIDTH + round_up(side, WIDTH // 2)
    area = (down * HEIGHT + side) * pitch
    margin = side // 2 + BORDER
    padded = images
    padded_weights = advance(images, area)
    signal = advance(images, 2 * area)
    norm = advance(images, 3 * area)
    norm_kernel = advance(kernels, (side + 2 * ZERO_ROWS) * side)
    needed = tiles
    has_norm = advance(tiles, tile_count)
    for i in range(4 * area):
        images[i] = 0
    for tile in range(tile_count):
        has_norm[tile] = 0

    for frame in range(count):
        if not frame or gaps[frame] != gaps[frame - 1]:
            own = advance(known, gaps[frame] * size * size)
            _weigh(pixel_weights, own, size, side, pitch, across, padded_weights, has_norm)
        image = advance(residuals, numbers[frame] * size * size)
        matrix = advance(matrices, 6 * frame)
        for y in range(size):
            line = advance(padded, (y + margin) * pitch + margin)
            factors = advance(padded_weights, (y + margin) * pitch + margin)
            for x in range(size):
                line[x] = image[y * size + x] * factors[x]
        for tile in range(tile_count):
            needed[tile] = 0
        _mark_tiles(xs, ys, points, matrix, size, across, needed)
        for tile in range(tile_count):
            if needed[tile]:
                start = tile // across * HEIGHT * pitch + tile % across * WIDTH
                _correlate_tile(
                    advance(padded, start), pitch, kernels, side, advance(signal, start)
                )
                if not has_norm[tile]:
                    source = advance(padded_weights, start)
                    _correlate_tile(source, pitch, norm_kernel, side, advance(norm, start))
                    has_norm[tile] = 1

        scale = scales[frame]
        sums = advance(out, 2 * points * parts[frame])
        for first in range(0, points, BLOCK):
            some = min(BLOCK, points - first)
            dx = advance(xs, first)
            dy = advance(ys, first)
            locate(dx, dy, some, matrix, size, size, pitch, corners, weights)
            interpolate(signal, pitch, corners, weights, some, values)
            interpolate(norm, pitch, corners, weights, some, advance(values, BLOCK))
            for i in range(some):
                if not math.isnan(weights[i]):
                    sums[first + i] += scale * values[i]
                    sums[points + first + i] += scale * scale * values[BLOCK + i]
