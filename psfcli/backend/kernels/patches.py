"""Whiten a run of neighbouring patches, from their pixel covariance or their frame covariance.

A patch is three consecutive `strips` (strip, strip_size) of flat pixel numbers, with -1 for a pixel
that is missing. Each new patch brings one new strip, which takes the slot of the oldest, so the
products of the other two are kept. `places` (middle,) lists the pixels of a patch that get its
result if they are `wanted`, under the weights `window`. Each row of `series` (pixel, count) is
divided by its `spread`, and the result, multiplied by it again, is added to `out`. `done` (patch,)
gets 1 for the patches that float32 is precise enough for, if need be with one step of refinement.
The others are left alone. Of the `count` frames, so many `training` hold data. Matrices lie in
panels, as in `cholesky`.
"""

import numpy as np

from psfcli.backend.kernels.cholesky import (
    at,
    cancellation,
    factor,
    solve,
    solve_refined,
    tile,
    transpose_rows,
    upper_products,
)
from psfcli.backend.kernels.simd import (
    F32,
    I64,
    Flags,
    advance,
    helper,
    kernel,
    load,
    round_up,
    splat,
    store,
    total,
    transpose_block,
)
from psfcli.backend.kernels.sizes import (
    BLOCKS,
    HEIGHT,
    LEAST_SHRINKAGE,
    MOST_SHRINKAGE,
    SHRINKAGE_FACTOR,
    WIDTH,
)

# A result is rounded by about 10⁻⁷ times the `cancellation`. These keep that near 10⁻⁴ or below.
_REFINED_BETWEEN_PIXELS = 1500
_REFINED_BETWEEN_FRAMES = 4000  # such matrices round half as much, and refining costs more
_MOST_CANCELLATION = 2e4  # beyond it, one step of refinement is not enough

_SIZES = {
    "series": "(max(strips.max(), 0) + 1) * count",  # a missing pixel reads the first, times 0
    "spread": "series.size // count",
    "strips": "(patches - 1) * strip_size + max(BLOCKS * strip_size, places.max() + 1)",
    "places": "middles",
    "window": "middles",
    "wanted": "series.size // count",
    "out": "series.size",
    "done": "patches",
}
# The sides of the matrices in `work`, padded to whole tiles.
_FRAME_ROWS = "round_up(count, HEIGHT)"
_FRAME_COLUMNS = "round_up(count, WIDTH)"
_PIXEL_ROWS = "BLOCKS * round_up(strip_size, HEIGHT)"
_PIXEL_COLUMNS = f"round_up({_PIXEL_ROWS}, WIDTH)"


@helper
def _clear(values: F32, count: int) -> None:
    for i in range(count):
        values[i] = 0


@helper
def _gather(
    series: F32, count: int, spread: F32, pixels: I64, length: int, out: F32, height: int
) -> None:
    """The scaled series of so many `pixels`, as rows of a matrix of this `height`."""
    whole = count - count % WIDTH
    for i in range(length):
        scale = np.float32(1 / spread[pixels[i]] if pixels[i] >= 0 else 0)
        own = advance(series, max(pixels[i], 0) * count)
        row = advance(out, i * WIDTH)
        for frame in range(0, whole, WIDTH):
            store(row, frame * height, load(own, frame, WIDTH) * scale)
        for frame in range(count - whole):
            row[whole * height + frame] = own[whole + frame] * scale


@helper
def _scatter(results: F32, count: int, pixels: I64, weights: F32, length: int, out: F32) -> None:
    """Add so many rows of `results` (WIDTH, count) to the series of their `pixels`."""
    whole = count - count % WIDTH
    for i in range(length):
        own = advance(out, pixels[i] * count)
        row = advance(results, i * WIDTH)
        weight = weights[i]
        for frame in range(0, whole, WIDTH):
            store(own, frame, load(own, frame, WIDTH) + load(row, frame * WIDTH, WIDTH) * weight)
        for frame in range(count - whole):
            own[whole + frame] += row[whole * WIDTH + frame] * weight


@helper
def _update_products(
    by_frame: F32, count: int, size: int, first: int, rows: int, products: F32
) -> None:
    """Renew so many `rows` of YᵀY (size, size), and the same columns."""
    length = round_up(count, WIDTH)
    for column in range(0, size, WIDTH):
        right = at(by_frame, length, 0, column)
        for row in range(first, first + rows, HEIGHT):
            tile(at(by_frame, length, 0, row), right, count, at(products, size, row, column), 0)
    for row in range(first, first + rows, HEIGHT):
        for column in range(0, size, HEIGHT):
            if not first <= column < first + rows:
                block = at(products, size, row, column)
                transpose_block(block, WIDTH, at(products, size, column, row), WIDTH)


@helper
def _sum_upper(parts: F32, count: int, size: int, out: F32) -> float:
    """Add up the upper halves of `count` matrices. Returns the sum of the whole one's squares."""
    apart = size * round_up(size, WIDTH)
    squares = 0.0
    for column in range(0, size, WIDTH):
        sums = splat(np.float32(0), WIDTH)
        for row in range(min(column + WIDTH, size)):
            place = column * size + row * WIDTH
            entries = load(parts, place, WIDTH)
            for part in range(1, count):
                entries = entries + load(parts, part * apart + place, WIDTH)
            store(out, place, entries)
            sums = sums + entries * entries * (2 if row < column else 1)
        squares += total(sums)
    return squares


@helper
def _add_ridge(
    matrix: F32, size: int, squares: float, training: int, pixels: I64, length: int
) -> float:
    """Add λ to a matrix with this sum of `squares`, and return it; 0 if nothing varies."""
    trace = 0.0
    for i in range(size):
        trace += at(matrix, size, i, i)[0]
    known = 0
    for i in range(length):
        known += pixels[i] >= 0
    if not trace > 0:
        return 0.0
    squares *= (known / trace) ** 2
    share = MOST_SHRINKAGE
    if squares > known:
        best = (squares + known**2 - 2 * known) / ((training + 1) * (squares - known))
        share = min(max(SHRINKAGE_FACTOR * best, LEAST_SHRINKAGE), MOST_SHRINKAGE)
    ridge = share / (1 - share) * trace / known
    for i in range(size):
        at(matrix, size, i, i)[0] += ridge
    return ridge


@helper
def _factored(matrix: F32, size: int, corners: F32, diagonal: F32) -> float:
    """Factor it, and return the `cancellation` in that. `diagonal` (size,) is room to work in."""
    for i in range(size):
        diagonal[i] = at(matrix, size, i, i)[0]
    return cancellation(diagonal, size, corners) if factor(matrix, size, corners) else np.inf


@helper
def _list_middle(
    patch: I64,
    places: I64,
    window: F32,
    middles: int,
    wanted: Flags,
    spread: F32,
    ridge: float,
    pixels: I64,
    weights: F32,
) -> int:
    """List the wanted `pixels` of a patch, and `middles` further on their places; and how many."""
    count = 0
    for i in range(middles):
        pixel = patch[places[i]]
        if pixel >= 0 and wanted[pixel]:
            pixels[count] = pixel
            pixels[middles + count] = places[i]
            weights[count] = ridge * window[i] * spread[pixel]
            count += 1
    return count


@kernel(
    scratch={
        "pixels": "2 * middles",
        "work": f"({_PIXEL_ROWS} + {_PIXEL_COLUMNS} + WIDTH) * {_FRAME_COLUMNS}"
        f" + {_PIXEL_ROWS} * (2 * {_PIXEL_COLUMNS} + 2 * WIDTH + HEIGHT) + middles",
    },
    **_SIZES,
)
def by_pixels(
    series: F32,
    count: int,
    training: int,
    spread: F32,
    strips: I64,
    strip_size: int,
    patches: int,
    places: I64,
    window: F32,
    middles: int,
    wanted: Flags,
    pixels: I64,
    work: F32,
    out: F32,
    done: Flags,
) -> None:
    """λ Y (YᵀY + λI)⁻¹, for patches with fewer pixels than there are frames."""
    slot_size = round_up(strip_size, HEIGHT)
    size = BLOCKS * slot_size
    width = round_up(size, WIDTH)
    length = round_up(count, WIDTH)
    by_pixel = work
    by_frame = advance(by_pixel, size * length)
    products = advance(by_frame, length * width)
    matrix = advance(products, size * width)
    panel = advance(matrix, size * width)
    refining = advance(panel, size * WIDTH)  # it runs on into the results
    results = advance(refining, size * WIDTH)
    corners = advance(results, WIDTH * length)
    weights = advance(corners, size * HEIGHT)
    _clear(work, (size + width) * length + size * width)

    for strip in range(patches + BLOCKS - 1):
        slot = strip % BLOCKS * slot_size
        own = advance(strips, strip * strip_size)
        _gather(series, count, spread, own, strip_size, advance(by_pixel, slot * WIDTH), size)
        transpose_rows(by_pixel, size, slot, slot + slot_size, count, by_frame, length)
        number = strip - BLOCKS + 1
        if number < 0:
            continue
        if number == 0:
            _update_products(by_frame, count, size, 0, size, products)
        else:
            _update_products(by_frame, count, size, slot, slot_size, products)
        patch = advance(strips, number * strip_size)
        squares = _sum_upper(products, 1, size, matrix)
        ridge = _add_ridge(matrix, size, squares, training, patch, BLOCKS * strip_size)
        cancelled = _factored(matrix, size, corners, panel) if ridge > 0 else np.inf
        done[number] = cancelled < _MOST_CANCELLATION
        if not done[number]:
            continue

        kept = _list_middle(patch, places, window, middles, wanted, spread, ridge, pixels, weights)
        for first in range(0, kept, WIDTH):
            some = min(WIDTH, kept - first)
            _clear(panel, size * WIDTH)
            zeros = size
            for i in range(some):
                place = pixels[middles + first + i]
                row = (number + place // strip_size) % BLOCKS * slot_size + place % strip_size
                panel[row * WIDTH + i] = 1
                zeros = min(zeros, row - row % HEIGHT)
            if cancelled < _REFINED_BETWEEN_PIXELS:
                solve(matrix, size, corners, panel, zeros)
            else:
                solve_refined(
                    matrix, size, corners, panel, zeros, by_frame, by_pixel, count, ridge, refining
                )
            for frame in range(0, count, WIDTH):
                right = at(by_pixel, size, 0, frame)
                for i in range(0, some, HEIGHT):
                    tile(advance(panel, i), right, size, at(results, WIDTH, i, frame), 0)
            _scatter(results, count, advance(pixels, first), advance(weights, first), some, out)


@kernel(
    scratch={
        "pixels": "2 * middles",
        "work": f"(strip_size + WIDTH) * {_FRAME_COLUMNS}"
        f" + {_FRAME_ROWS} * ((BLOCKS + 1) * {_FRAME_COLUMNS} + 2 * WIDTH + HEIGHT)"
        f" + {_PIXEL_COLUMNS} * ({_FRAME_COLUMNS} + {_FRAME_ROWS} + WIDTH) + middles",
    },
    **_SIZES,
)
def by_frames(
    series: F32,
    count: int,
    training: int,
    spread: F32,
    strips: I64,
    strip_size: int,
    patches: int,
    places: I64,
    window: F32,
    middles: int,
    wanted: Flags,
    pixels: I64,
    work: F32,
    out: F32,
    done: Flags,
) -> None:
    """λ (YYᵀ + λI)⁻¹ Y, for the others."""
    size = round_up(count, HEIGHT)
    width = round_up(count, WIDTH)
    patch_size = BLOCKS * strip_size
    height = round_up(patch_size, WIDTH)
    values = work
    results = advance(values, strip_size * width)
    products = advance(results, WIDTH * width)
    matrix = advance(products, BLOCKS * size * width)
    panel = advance(matrix, size * width)
    corners = advance(panel, size * WIDTH)
    by_pixel = advance(corners, size * HEIGHT)
    by_frame = advance(by_pixel, height * width)
    refining = advance(by_frame, size * height)
    weights = advance(refining, (size + height) * WIDTH)
    _clear(work, (strip_size + WIDTH) * width)

    for strip in range(patches + BLOCKS - 1):
        own = advance(strips, strip * strip_size)
        _gather(series, count, spread, own, strip_size, values, strip_size)
        upper_products(values, strip_size, size, advance(products, strip % BLOCKS * size * width))
        number = strip - BLOCKS + 1
        if number < 0:
            continue
        patch = advance(strips, number * strip_size)
        squares = _sum_upper(products, BLOCKS, size, matrix)
        ridge = _add_ridge(matrix, size, squares, training, patch, patch_size)
        cancelled = _factored(matrix, size, corners, panel) if ridge > 0 else np.inf
        done[number] = cancelled < _MOST_CANCELLATION
        if not done[number]:
            continue
        plain = cancelled < _REFINED_BETWEEN_FRAMES
        if not plain:
            _clear(by_pixel, height * width)
            _gather(series, count, spread, patch, patch_size, by_pixel, height)
            transpose_rows(by_pixel, height, 0, height, size, by_frame, size)

        kept = _list_middle(patch, places, window, middles, wanted, spread, ridge, pixels, weights)
        for first in range(0, kept, WIDTH):
            some = min(WIDTH, kept - first)
            if some < WIDTH:
                _clear(results, WIDTH * width)
            _gather(series, count, spread, advance(pixels, first), some, results, WIDTH)
            transpose_rows(results, WIDTH, 0, WIDTH, size, panel, size)
            if plain:
                solve(matrix, size, corners, panel, 0)
            else:
                solve_refined(
                    matrix, size, corners, panel, 0, by_pixel, by_frame, patch_size, ridge, refining
                )
            transpose_rows(panel, size, 0, size, some, results, WIDTH)
            _scatter(results, count, advance(pixels, first), advance(weights, first), some, out)
