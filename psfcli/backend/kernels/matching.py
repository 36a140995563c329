"""The robust fit of three terms, as `matching` defines it."""

import math

import numpy as np

from psfcli.arrays import SIGMA_PER_MAD
from psfcli.backend.kernels.ordering import select
from psfcli.backend.kernels.simd import (
    F32,
    F64,
    advance,
    helper,
    kernel,
    load,
    magnitude,
    round_up,
    splat,
    store,
    total,
)
from psfcli.backend.kernels.sizes import (
    LEAST_DETERMINANT,
    LEAST_POINTS,
    LONG_TAILS,
    MISFIT_SAMPLING,
    OUTLIER,
    REWEIGHTINGS,
    ROW,
)


@helper
def _solve(rows: F32, pitch: int, sizes: F32, scale: float, out: F64) -> bool:
    """Terms and variances, with each point weighted by 1 / (1 + (its size × `scale`)²)."""
    aa = ab = ac = bb = bc = cc = av = bv = cv = splat(np.float32(0), ROW)
    for point in range(0, pitch, ROW):
        a, b = load(rows, point, ROW), load(rows, pitch + point, ROW)
        c, v = load(rows, 2 * pitch + point, ROW), load(rows, 3 * pitch + point, ROW)
        far = load(sizes, point, ROW) * scale
        weight = 1.0 / (far * far + 1.0)
        wa, wb, wc = weight * a, weight * b, weight * c
        aa, ab, ac = aa + wa * a, ab + wa * b, ac + wa * c
        bb, bc, cc = bb + wb * b, bc + wb * c, cc + wc * c
        av, bv, cv = av + wa * v, bv + wb * v, cv + wc * v
    p, q, r = np.float64(total(aa)), np.float64(total(ab)), np.float64(total(ac))
    s, t, u = np.float64(total(bb)), np.float64(total(bc)), np.float64(total(cc))
    cofactors = (
        (s * u - t * t, r * t - q * u, q * t - r * s),
        (r * t - q * u, p * u - r * r, q * r - p * t),
        (q * t - r * s, q * r - p * t, p * s - q * q),
    )
    determinant = p * cofactors[0][0] + q * cofactors[0][1] + r * cofactors[0][2]
    if not determinant > LEAST_DETERMINANT * p * s * u:
        return False
    for term in range(3):
        own = cofactors[term]
        out[term] = (own[0] * total(av) + own[1] * total(bv) + own[2] * total(cv)) / determinant
        out[3 + term] = own[term] / determinant
    return True


@helper
def _misfits(rows: F32, pitch: int, terms: F64, sizes: F32) -> float:
    """Fill in their `sizes`, and return the sum."""
    a, b, c = terms[0], terms[1], terms[2]
    sums = splat(np.float32(0), ROW)
    for point in range(0, pitch, ROW):
        model = load(rows, point, ROW) * a + load(rows, pitch + point, ROW) * b
        model = model + load(rows, 2 * pitch + point, ROW) * c
        size = magnitude(load(rows, 3 * pitch + point, ROW) - model)
        store(sizes, point, size)
        sums = sums + size
    return total(sums)


@kernel(
    values="count",
    weights="count",
    design="3 * count",
    out="7",
    scratch={"rows": "5 * round_up(count, ROW)", "some": "count // MISFIT_SAMPLING + 1"},
)
def fit(values: F32, weights: F32, design: F32, count: int, rows: F32, some: F32, out: F64) -> None:
    """Fill `out` with three terms, their variances and the scatter; or leave it if it cannot."""
    pitch = round_up(count, ROW)
    zero = np.float32(0)
    for row in range(4):
        own, source = advance(rows, row * pitch), advance(design, row * count)
        for point in range(count):
            value = source[point] if row < 3 else values[point] * weights[point]
            own[point] = value if math.isfinite(values[point]) else zero
        for point in range(count, pitch):
            own[point] = 0
    sizes = advance(rows, 4 * pitch)
    points = 0
    for point in range(pitch):
        points += rows[point] != 0
        sizes[point] = 0
    if points < LEAST_POINTS or not _solve(rows, pitch, sizes, 0.0, out):
        return
    for _ in range(REWEIGHTINGS):
        out[6] = math.sqrt(math.pi / 2) * _misfits(rows, pitch, out, sizes) / points
        sampled = 0
        for point in range(0, count, MISFIT_SAMPLING):
            some[sampled] = sizes[point]
            sampled += sizes[point] > 0
        usual = SIGMA_PER_MAD * select(some, sampled, sampled // 2) if sampled else 0.0
        if out[6] <= LONG_TAILS * usual or not usual:
            return
        _solve(rows, pitch, sizes, 1 / (OUTLIER * usual), out)
        out[6] = usual
