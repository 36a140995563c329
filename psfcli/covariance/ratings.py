"""How like the others each frame is, from the covariances between frames alone."""

from typing import NamedTuple

import numpy as np

from psfcli.arrays import (
    SIGMA_PER_MAD,
    Array,
    Mask,
    finite_mean,
    ratio,
)

_ODD = 5.0  # robust standard deviations
# The least scatter that is believed, in the logarithm. Real sequences vary more.
_LEAST_CORRELATION_SCATTER = 0.1
_LEAST_RMS_SCATTER = 0.02
_IDENTICAL = 1e-12  # one less the correlation; keeps its logarithm finite


class Ratings(NamedTuple):
    """Each (frame,). `oddness` is in robust standard deviations, and infinite for a blank frame."""

    correlation: Array
    rms: Array
    oddness: Array

    @property
    def outliers(self) -> Mask:
        """Which frames are unlike the rest."""
        return self.oddness > _ODD


def correlation(covariance: Array) -> Array:
    """The correlation matrix (p, p) of a covariance; NaN for variables that do not vary."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return ratio(covariance, np.outer(spread, spread))


def rate_frames(covariances: Array) -> Ratings:
    """Rate frames by their covariances (zone, frame, frame).

    A frame's correlation is the median over the other frames, and the mean over the zones.
    """
    variances = covariances.diagonal(axis1=1, axis2=2)
    by_zone = np.full(variances.shape, np.nan)
    for zone, covariance in enumerate(covariances):
        live = np.flatnonzero(variances[zone] > 0)
        if len(live) > 1:
            off_diagonal = ~np.eye(len(live), dtype=bool)
            with_others = correlation(covariance[np.ix_(live, live)])[off_diagonal]
            by_zone[zone, live] = np.median(with_others.reshape(len(live), -1), axis=1)
    typical = finite_mean(by_zone, axis=0)
    rms = np.sqrt(finite_mean(variances, axis=0))

    oddness = np.full(len(typical), np.inf)
    rated = np.isfinite(typical)
    if rated.any():
        unlikeness = np.log(np.maximum(1 - typical[rated], _IDENTICAL))
        by_correlation = _deviations(unlikeness, _LEAST_CORRELATION_SCATTER)
        by_rms = np.abs(_deviations(np.log(rms[rated]), _LEAST_RMS_SCATTER))
        oddness[rated] = np.maximum(by_correlation, by_rms)
    return Ratings(typical, rms, oddness)


def _deviations(values: Array, least_scatter: float) -> Array:
    offsets = values - np.median(values)
    scatter = SIGMA_PER_MAD * float(np.median(np.abs(offsets)))
    return offsets / max(scatter, least_scatter)
