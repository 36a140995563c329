"""Find a frame's bad pixels, as `sharpness` defines, and fill them, as `kriging` does."""

import math

from psfcli.arrays import SIGMA_PER_MAD
from psfcli.backend.kernels.ordering import median, sort
from psfcli.backend.kernels.simd import F32, F64, I64, Flags, advance, helper, kernel
from psfcli.backend.kernels.sizes import (
    EXTRAPOLATION,
    FIRST_SIEVE,
    GOOD_IN_WINDOW,
    IGNORED,
    LEVEL_SAMPLING,
    MOST_BAD_NEIGHBOURS,
    MOST_MISSING,
    PIXEL_ROUNDING,
    SLOPE,
    WINDOW,
)
from psfcli.backend.kernels.spline import mirrored

_REACH = WINDOW // 2
_AREA = WINDOW**2
_MIDDLE = _AREA // 2


@helper
def _window(y: int, x: int, height: int, width: int, out: I64) -> None:
    """The flat indices of the pixels round one."""
    for row in range(WINDOW):
        start = mirrored(y + row - _REACH, height) * width
        for column in range(WINDOW):
            out[row * WINDOW + column] = start + mirrored(x + column - _REACH, width)


@helper
def _is_neighbour(place: int) -> bool:
    return max(abs(place // WINDOW - _REACH), abs(place % WINDOW - _REACH)) == 1


@helper
def _excess(values: F32, spare: F32) -> float:
    outer_pairs = advance(spare, _MIDDLE)
    inner_count = outer_count = 0
    for place in range(_MIDDLE):
        pair = (values[place] + values[_AREA - 1 - place]) / 2
        if _is_neighbour(place):
            spare[inner_count] = pair
            inner_count += 1
        else:
            outer_pairs[outer_count] = pair
            outer_count += 1
    inner = median(spare, inner_count)
    return values[_MIDDLE] - inner - EXTRAPOLATION * (inner - median(outer_pairs, outer_count))


@helper
def _fill_gaps(values: F32, spare: F32) -> int:
    """Returns how many the window had."""
    known = 0
    for place in range(_AREA):
        spare[known] = values[place]
        known += not math.isnan(values[place])
    if 0 < _AREA - known <= MOST_MISSING:
        usual = median(spare, known)
        for place in range(_AREA):
            if math.isnan(values[place]):
                values[place] = usual
    return _AREA - known


@helper
def _is_no_flaw_of_model(
    frame: F32, pixels: I64, left: F32, excess: float, aliasing: float, spare: F32
) -> bool:
    window = advance(spare, _AREA)
    for place in range(_AREA):
        window[place] = frame[pixels[place]]
    if not _excess(window, spare) * excess > excess**2 / 2:
        return False
    for place in range(_AREA):
        window[place] -= left[place]
    if not abs(excess) > abs(_excess(window, spare)):
        return False
    sort(window, _AREA)
    return abs(excess) > aliasing * (window[_AREA - 1] - window[0])


@helper
def _own_level(roughness: F32, noise: F32, height: int, width: int, shares: F32) -> float:
    count = 0
    for y in range(0, height, LEVEL_SAMPLING):
        for pixel in range(y * width, (y + 1) * width, LEVEL_SAMPLING):
            shares[count] = abs(roughness[pixel]) / noise[pixel]
            count += noise[pixel] > 0 and math.isfinite(shares[count])
    return max(SIGMA_PER_MAD * median(shares, count), 1.0) if count else 1.0


@kernel(
    frame="height * width",
    left="height * width",
    roughness="height * width",
    noise="height * width",
    out="height * width",
    scratch={
        "shares": "(height // LEVEL_SAMPLING + 1) * (width // LEVEL_SAMPLING + 1)",
        "pixels": "WINDOW**2",
        "values": "WINDOW**2",
        "spare": "2 * WINDOW**2",
    },
)
def sharp(
    frame: F32,
    left: F32,
    roughness: F32,
    noise: F32,
    height: int,
    width: int,
    has_model: int,
    sigma: float,
    sharpest: float,
    aliasing: float,
    shares: F32,
    pixels: I64,
    values: F32,
    spare: F32,
    out: Flags,
) -> None:
    """Set the bad ones in `out`. The `roughness` is that of what any model has `left`."""
    sigma *= _own_level(roughness, noise, height, width, shares)
    brightest = 0.0
    for pixel in range(height * width):
        if abs(frame[pixel]) > brightest:
            brightest = abs(frame[pixel])
    for pixel in range(height * width):
        size, threshold = abs(roughness[pixel]), sigma * noise[pixel]
        if size <= FIRST_SIEVE * threshold or math.isnan(threshold + frame[pixel]):
            continue
        y, x = divmod(pixel, width)
        _window(y, x, height, width, pixels)
        for place in range(_AREA):
            values[place] = left[pixels[place]]
        gaps = _fill_gaps(values, spare)
        is_lopsided = gaps > 0 or min(x, y, width - 1 - x, height - 1 - y) < _REACH
        if gaps > MOST_MISSING or (has_model and is_lopsided):
            continue
        excess = _excess(values, spare)
        if not abs(excess) > max(threshold, PIXEL_ROUNDING * brightest):
            continue
        for place in range(_AREA - 1):
            spare[place] = values[place + (place >= _MIDDLE)]
        sort(spare, _AREA - 1)
        structure = spare[_AREA - 2 - IGNORED] - spare[IGNORED]
        out[pixel] = (
            abs(excess) > threshold + (sharpest + SLOPE * is_lopsided) * structure
            and (values[_MIDDLE] - spare[_MIDDLE]) * excess > excess**2 / 2
            and (
                not has_model
                or _is_no_flaw_of_model(frame, pixels, values, excess, aliasing, spare)
            )
        )


@helper
def _weigh(covariance: F64, good: int, matrix: F64, weights: F64) -> None:
    """The kriging `weights` of the places whose bits are set in `good`, by Gauss and Jordan."""
    pitch = _AREA + 2
    for row in range(_AREA):
        is_good = good >> row & 1
        for column in range(_AREA):
            both = is_good and good >> column & 1
            matrix[row * pitch + column] = (
                covariance[row * _AREA + column] if both else row == column
            )
        matrix[row * pitch + _AREA] = is_good * covariance[row * _AREA + _MIDDLE]
        matrix[row * pitch + _AREA + 1] = is_good
    for pivot in range(_AREA):
        for row in range(_AREA):
            factor = (row != pivot) * matrix[row * pitch + pivot] / matrix[pivot * pitch + pivot]
            for column in range(pivot, pitch):
                matrix[row * pitch + column] -= factor * matrix[pivot * pitch + column]
    # The second solution makes up what the first lacks of a sum of 1.
    first = second = 0.0
    for row in range(_AREA):
        first += matrix[row * pitch + _AREA] / matrix[row * pitch + row]
        second += matrix[row * pitch + _AREA + 1] / matrix[row * pitch + row]
    for row in range(_AREA):
        own = advance(matrix, row * pitch)
        weights[row] = (own[_AREA] + own[_AREA + 1] * (1 - first) / second) / own[row]


@kernel(
    frame="height * width",
    bad="height * width",
    model="height * width",
    covariance="WINDOW**4",
    scratch={
        "pixels": "WINDOW**2",
        "matrix": "WINDOW**2 * (WINDOW**2 + 2)",
        "weights": "WINDOW**2",
    },
)
def fill(
    frame: F32,
    bad: Flags,
    model: F32,
    has_model: int,
    height: int,
    width: int,
    covariance: F64,
    pixels: I64,
    matrix: F64,
    weights: F64,
) -> None:
    """The `bad` pixels of a `frame`, in place. Its `covariance` is between a window's pixels."""
    weighed = 0
    for pixel in range(height * width):
        if not bad[pixel]:
            continue
        frame[pixel] = math.nan
        y, x = divmod(pixel, width)
        _window(y, x, height, width, pixels)
        good = count = bad_neighbours = 0
        for place in range(_AREA):
            if bad[pixels[place]]:
                bad_neighbours += _is_neighbour(place)
            else:
                good |= 1 << place
                count += 1
        edges = int(y in (0, height - 1)) + int(x in (0, width - 1))
        if count < GOOD_IN_WINDOW or bad_neighbours > MOST_BAD_NEIGHBOURS[edges]:
            continue
        if good != weighed:
            _weigh(covariance, good, matrix, weights)
            weighed = good
        guess = of_model = 0.0
        for place in range(_AREA):
            if good >> place & 1:
                guess += weights[place] * frame[pixels[place]]
                of_model += weights[place] * model[pixels[place]]
        better = guess + model[pixel] - of_model
        frame[pixel] = better if has_model and not math.isnan(better) else guess
