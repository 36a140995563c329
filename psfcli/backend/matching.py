"""Fit a pattern and its two slopes to a frame, by least squares that far points do not mislead."""

from typing import NamedTuple

import numpy as np

from psfcli.arrays import SIGMA_PER_MAD, Array
from psfcli.backend import kernels
from psfcli.backend.kernels.sizes import (
    LEAST_DETERMINANT,
    LEAST_POINTS,
    LONG_TAILS,
    MISFIT_SAMPLING,
    OUTLIER,
    REWEIGHTINGS,
)


class RobustFit(NamedTuple):
    """The `terms` (3,), their `variances` (3,) for a scatter of 1, and the points' `scatter`."""

    terms: Array
    variances: Array
    scatter: float


def robust_fit(values: Array, weights: Array, design: Array) -> RobustFit | None:
    """Of float32 `values` (point,), which may be NaN, times their `weights` (point,).

    The `design` (3, point) is weighted already. None if the points do not fix all three terms.
    """
    if not kernels.available("matching.fit"):
        return _robust_fit(values * weights, design)
    out = np.zeros(7)
    kernels.call(
        "matching.fit", values=values, weights=weights, design=design, count=len(values), out=out
    )
    return RobustFit(out[:3], out[3:6], out[6]) if out[3] else None


def _robust_fit(values: Array, design: Array) -> RobustFit | None:
    """The definition."""
    known = np.isfinite(values)
    design = design.astype(np.float64) * known
    values = np.where(known, values, 0)
    normal = design @ design.T
    points = np.count_nonzero(design[0])
    is_fixed = np.linalg.det(normal) > LEAST_DETERMINANT * normal.diagonal().prod()
    if points < LEAST_POINTS or not is_fixed:
        return None
    inverse = np.linalg.inv(normal)
    terms = inverse @ (design @ values)
    for _ in range(REWEIGHTINGS):
        sizes = np.abs(values - terms @ design)
        mean = np.sqrt(np.pi / 2) * sizes.sum() / points
        some = sizes[::MISFIT_SAMPLING]
        some = np.sort(some[some > 0])
        usual = SIGMA_PER_MAD * some[len(some) // 2] if len(some) else 0
        if mean <= LONG_TAILS * usual or not usual:
            return RobustFit(terms, inverse.diagonal(), mean)
        weighted = design / (1 + (sizes / (OUTLIER * usual)) ** 2)
        # The weights are positive, so this is no more singular than the whole problem.
        inverse = np.linalg.inv(weighted @ design.T)
        terms = inverse @ (weighted @ values)
    return RobustFit(terms, inverse.diagonal(), usual)
