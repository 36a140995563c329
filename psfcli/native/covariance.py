"""Products of a zone's covariance with LANES vectors at once, which is most of KLIP's work.

The covariance is held as H Hᵀ + R. The few columns of H carry the bright starlight in float64.
What remains, R, is small enough for float32, which runs twice as fast and takes half the cache.
"""

import numpy as np

from psfcli.native.simd import F32, F64, I64, advance, double, helper, single, splat
from psfcli.native.sizes import LANES, PANEL
from psfcli.native.tridiagonal import get, put

_RUN = 96  # terms summed apart before joining the total, which keeps float32's rounding small


@helper
def pack(remainder: F32, stride: int, members: I64, size: int, panels: F32) -> None:
    """Copy the lower half of remainder[members, members] in the order that `multiply` reads it.

    The blocks on the diagonal are halved, since they are used once as they stand and once turned.
    """
    for top in range(0, size, PANEL):
        for row in range(PANEL):
            source = advance(remainder, members[top + row] * stride)
            for column in range(top + PANEL):
                panels[column * PANEL + row] = source[members[column]] * np.float32(
                    1 if column < top else 0.5
                )
        panels = advance(panels, (top + PANEL) * PANEL)


@helper
def _panel_product(panel: F32, vector: F32, top: int, first: int, stop: int, sums: F32) -> None:
    """Add the products of some of a panel's columns, and of their mirror image, to `sums`."""
    u, v, w = get(vector, top), get(vector, top + 1), get(vector, top + 2)
    x, y, z = get(vector, top + 3), get(vector, top + 4), get(vector, top + 5)
    a = b = c = d = e = f = splat(np.float32(0), LANES)
    for column in range(first, stop):
        t, entry = get(vector, column), advance(panel, column * PANEL)
        g, h, i, j, k, m = entry[0], entry[1], entry[2], entry[3], entry[4], entry[5]
        a, b, c, d, e, f = a + t * g, b + t * h, c + t * i, d + t * j, e + t * k, f + t * m
        put(sums, column, get(sums, column) + (u * g + v * h + w * i + x * j + y * k + z * m))
    for row, value in enumerate((a, b, c, d, e, f)):
        put(sums, top + row, get(sums, top + row) + value)


@helper
def multiply(
    panels: F32, narrow: F32, bright: F64, rank: int, size: int, mask: F64, vector: F64, out: F64
) -> None:
    """`out` = mask (H Hᵀ + R) `vector`.

    `bright` is H (member, rank), with `rank` a multiple of 4. `narrow` has room for two vectors.
    """
    sums = advance(narrow, size * LANES)
    for i in range(size):
        put(narrow, i, single(get(vector, i)))
        put(sums, i, splat(np.float32(0), LANES))
    for top in range(0, size, PANEL):
        for first in range(0, top + PANEL, _RUN):
            _panel_product(panels, narrow, top, first, min(first + _RUN, top + PANEL), sums)
        panels = advance(panels, (top + PANEL) * PANEL)
    for i in range(size):
        put(out, i, double(get(sums, i)) * get(mask, i))
    for first in range(0, rank, 4):
        p = q = r = s = splat(0.0, LANES)
        for i in range(size):
            x, h = get(vector, i), advance(bright, i * rank + first)
            p, q, r, s = p + x * h[0], q + x * h[1], r + x * h[2], s + x * h[3]
        for i in range(size):
            h = advance(bright, i * rank + first)
            put(out, i, get(out, i) + (p * h[0] + q * h[1] + r * h[2] + s * h[3]) * get(mask, i))
