"""Frames that are unlike the rest, from their covariance."""

import numpy as np

from psfcli.arrays import Array, finite_mean, ratio

ODD = 5.0  # robust standard deviations
_LEAST_SCATTER = {"unlike": 0.1, "contrast": 0.02}  # in the logarithm; real sequences vary more


def correlation(covariance: Array) -> Array:
    """NaN for variables that do not vary."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return ratio(covariance, np.outer(spread, spread))


def rate_frames(covariances: Array) -> tuple[Array, Array, Array]:
    """Each frame's typical correlation with the others, its contrast, and how odd those make it.

    The correlation is the median over frames and the mean over zones (n, frame, frame). Oddness is
    in robust standard deviations, and infinite for a blank frame.
    """
    variances = covariances.diagonal(axis1=1, axis2=2)
    likeness = np.full(variances.shape, np.nan)
    for zone, covariance in enumerate(covariances):
        if len(live := np.flatnonzero(variances[zone] > 0)) > 1:
            others = correlation(covariance[np.ix_(live, live)])[~np.eye(len(live), dtype=bool)]
            likeness[zone, live] = np.median(others.reshape(len(live), -1), axis=1)
    typical, contrast = finite_mean(likeness, axis=0), np.sqrt(finite_mean(variances, axis=0))
    oddness, live = np.full(len(typical), np.inf), np.isfinite(typical)
    if live.any():
        unlike = _deviations(np.log(np.maximum(1 - typical[live], 1e-12)), _LEAST_SCATTER["unlike"])
        oddness[live] = np.maximum(
            unlike, np.abs(_deviations(np.log(contrast[live]), _LEAST_SCATTER["contrast"]))
        )
    return typical, contrast, oddness


def _deviations(values: Array, least_scatter: float) -> Array:
    offsets = values - np.median(values)
    return offsets / max(1.4826 * float(np.median(np.abs(offsets))), least_scatter)
