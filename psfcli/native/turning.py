"""Resample several frames at the same positions, by cubic B-splines (Unser 1999).

SIDE_BY_SIDE frames are interleaved pixel by pixel, so that one vector operation serves them all.
"""

import math

import numpy as np

from psfcli.native.simd import F32, F64, I64, advance, helper, load, splat, store
from psfcli.native.sizes import BLOCK, BORDER, REACH, SIDE_BY_SIDE, WEIGHTS_PER_BLOCK
from psfcli.native.spline import locate_block

_POLE = math.sqrt(3) - 2
_GAIN = 36  # of the recursive filter along both axes
_LINES_AT_ONCE = 8  # each waits for its own last result, so several keep the processor busy
_PATCH_ROW = 4 * SIDE_BY_SIDE


@helper
def _mix(out: F32, own: float, source: F32, other: float, lines: int, spacing: int) -> None:
    """In one pixel of each line: `out` becomes `own` times itself plus `other` times `source`."""
    for line in range(lines):
        place = line * spacing
        value = load(out, place, SIDE_BY_SIDE) * own + load(source, place, SIDE_BY_SIDE) * other
        store(out, place, value)


@helper
def _filter_lines(first: F32, length: int, step: int, lines: int, spacing: int) -> None:
    """From values to coefficients, in place, with BORDER mirrored ones beyond each end."""
    power = 1.0
    for i in range(1, REACH + 1):
        power *= _POLE
        _mix(first, 1.0, advance(first, i * step), power, lines, spacing)
    for i in range(1, length):
        _mix(advance(first, i * step), 1.0, advance(first, (i - 1) * step), _POLE, lines, spacing)
    last = advance(first, (length - 1) * step)
    ending = _POLE / (_POLE**2 - 1)
    _mix(last, ending, advance(last, -step), ending * _POLE, lines, spacing)
    for i in range(length - 2, -1, -1):
        here = advance(first, i * step)
        _mix(here, -_POLE, advance(here, step), _POLE, lines, spacing)
    for i in range(1, BORDER + 1):
        _mix(advance(first, -i * step), 0.0, advance(first, i * step), 1.0, lines, spacing)
        _mix(advance(last, i * step), 0.0, advance(last, -i * step), 1.0, lines, spacing)


@helper
def _fit(
    frames: F32, count: int, points: int, places: I64, height: int, width: int, box: F32
) -> None:
    """Fill the `box` with the coefficients of up to SIDE_BY_SIDE `frames`."""
    row = (width + 2 * BORDER) * SIDE_BY_SIDE
    for place in range(0, (height + 2 * BORDER) * row, SIDE_BY_SIDE):
        store(box, place, splat(np.float32(0), SIDE_BY_SIDE))
    for i in range(points):
        pixel = advance(box, places[i] * SIDE_BY_SIDE)
        for lane in range(SIDE_BY_SIDE):
            pixel[lane] = frames[min(lane, count - 1) * points + i] * np.float32(_GAIN)
    for y in range(0, height, _LINES_AT_ONCE):
        first = advance(box, (y + BORDER) * row + BORDER * SIDE_BY_SIDE)
        _filter_lines(first, width, SIDE_BY_SIDE, min(_LINES_AT_ONCE, height - y), row)
    _filter_lines(advance(box, BORDER * row), height, row, width + 2 * BORDER, SIDE_BY_SIDE)


def resample(
    frames: F32,
    count: int,
    points: int,
    places: I64,
    height: int,
    width: int,
    xs: F64,
    ys: F64,
    matrix: F64,
    box: F32,
    corners: I64,
    weights: F32,
    out: F32,
) -> None:
    """Fill `out` (count, points) with the finite `frames`' values at `matrix` @ (x, y, 1).

    `frames` (count, points) are known at the flat `places` of a `box`, and are zero elsewhere. That
    is (height + 2 BORDER, width + 2 BORDER, SIDE_BY_SIDE), and both sides exceed REACH. `corners`
    holds BLOCK numbers and `weights` WEIGHTS_PER_TURNED_BLOCK.
    """
    pitch = width + 2 * BORDER
    row = pitch * SIDE_BY_SIDE
    columns = advance(weights, WEIGHTS_PER_BLOCK)
    for group in range(0, count, SIDE_BY_SIDE):
        lanes = min(SIDE_BY_SIDE, count - group)
        _fit(advance(frames, group * points), lanes, points, places, height, width, box)
        for first in range(0, points, BLOCK):
            size = min(BLOCK, points - first)
            dx, dy = advance(xs, first), advance(ys, first)
            locate_block(dx, dy, size, matrix, height, width, pitch, corners, weights)
            for i in range(size):
                patch = advance(box, corners[i] * SIDE_BY_SIDE)
                own = advance(weights, 8 * i)
                along_y = load(patch, 0, _PATCH_ROW) * own[4]
                for j in range(1, 4):
                    along_y = along_y + load(patch, j * row, _PATCH_ROW) * own[4 + j]
                store(columns, i * _PATCH_ROW, along_y)
            for i in range(size):
                own = advance(weights, 8 * i)
                value = load(columns, i * _PATCH_ROW, SIDE_BY_SIDE) * own[0]
                for j in range(1, 4):
                    column = load(columns, i * _PATCH_ROW + j * SIDE_BY_SIDE, SIDE_BY_SIDE)
                    value = value + column * own[j]
                store(columns, i * SIDE_BY_SIDE, value)
            for lane in range(lanes):
                values = advance(out, (group + lane) * points + first)
                for i in range(size):
                    values[i] = columns[i * SIDE_BY_SIDE + lane]
