"""The Hotelling statistic's noise and response, both measured on the data as functions of radius.

The textbook values, √a and a, are wrong by large factors when the covariance is learnt from the
frames that it is applied to.
"""

import numpy as np

from psfcli.arrays import Array, ratio

_RING_WIDTH = 0.75  # σ, in FWHM, of the Gaussian weight over radius
_CLIP = 3.5
_CLIPPED_VARIANCE = 0.9961  # of a Gaussian that is cut off at ±_CLIP
_LEAST_RESPONSE = 1e-7
GOLDEN_ANGLE = 137.508


def ring_spread(values: Array, radii: Array, fwhm: float) -> Array:
    """For each value, the root mean square at its radius, without sources that stand out."""
    known = np.isfinite(values)
    rings = np.round(radii).astype(int)
    steps = np.arange(rings.max() + 1)
    kernel = np.exp(-0.5 * ((steps[:, None] - steps) / (_RING_WIDTH * fwhm)) ** 2)

    def smooth(profile: Array, counts: Array) -> Array:
        """In the logarithm, and evenly over radius, so that a steep profile is not pulled up."""
        weight = (counts > 2) & (profile > 0)
        return np.exp(ratio(kernel @ np.log(np.where(weight, profile, 1)), kernel @ weight))

    counts = np.bincount(rings[known], minlength=len(steps))
    ordered = np.abs(values[known])[np.lexsort((np.abs(values[known]), rings[known]))]
    middles = np.append(ordered, 0)[np.cumsum(counts) - counts + counts // 2]
    spread = np.interp(radii, steps, smooth(1.4826 * middles, counts))
    for _ in range(3):
        kept = np.abs(values) < _CLIP * spread
        power = np.bincount(rings[kept], (values[kept] / spread[kept]) ** 2, len(steps))
        correction = ratio(kernel @ power, kernel @ np.bincount(rings[kept], minlength=len(steps)))
        spread = spread * np.sqrt(np.interp(radii, steps, correction) / _CLIPPED_VARIANCE)
    return spread


def ring_freedom(radii: Array, fwhm: float) -> Array:
    """About how many independent samples `ring_spread` rests on, less one."""
    return np.maximum(2 * np.pi * radii * 2 * np.sqrt(np.pi) * _RING_WIDTH / fwhm - 1, 2)


def probe_patterns(
    inner: float, outer: float, fwhm: float, passes: int
) -> list[tuple[Array, Array]]:
    """(separations, position angles) of the probes in each pass. Together they cover every radius.

    Probes of one pass are far enough apart not to disturb each other.
    """
    low, high = (
        min(inner + fwhm / 2, (inner + outer) / 2),
        max(outer - fwhm / 2, (inner + outer) / 2),
    )
    each = max(1, round((high - low) / (1.5 * fwhm)))
    radii = np.linspace(low, high, each * passes)
    return [
        (radii[n::passes], GOLDEN_ANGLE * np.arange(each) + 360 * n / passes) for n in range(passes)
    ]


def smooth_response(radii: Array, probed: Array, response: Array, fwhm: float) -> Array:
    """At `radii`, a local straight-line fit in log response against log radius."""
    probed, response = probed[response > _LEAST_RESPONSE], response[response > _LEAST_RESPONSE]
    if not len(probed):
        return np.full(len(radii), np.nan)
    steps = np.linspace(probed.min(), probed.max(), 50)
    fitted = []
    for step in steps:
        weight = np.exp(-0.25 * ((probed - step) / (fwhm + 0.15 * step)) ** 2) + 1e-9
        design = np.column_stack([weight, weight * np.log(probed / step)])
        fitted.append(np.linalg.lstsq(design, weight * np.log(response), rcond=1e-3)[0][0])
    return np.exp(np.interp(radii, steps, fitted))
