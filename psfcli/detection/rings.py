"""The level and spread of a map as functions of the distance from the star.

Each function takes values (n,) with their radii (n,) in pixels, skips NaN, and answers for every
one of the n.
"""

import numpy as np

from psfcli.arrays import SIGMA_PER_MAD, Array, Index, Mask, ratio

CLIP = 3.5  # σ; values beyond are taken for sources

_RING_WIDTH = 0.75  # σ, in FWHM, of the Gaussian weight over radius
_FEWEST_PIXELS = 3  # of a ring one pixel wide, for its median to count
_CLIPPED_VARIANCE = 0.9939  # of a Gaussian that is cut off at ±CLIP
_CLIPPING_ROUNDS = 3
_LEAST_FREEDOM = 2
# FWHM² for each degree of freedom of aperture sums: a Monte Carlo of speckles gives this.
_SAMPLE_AREA = 2.2


def ring_mean(values: Array, radii: Array, *, weights: Array | float = 1) -> Array:
    """The mean of rings one pixel wide, interpolated between them."""
    known = np.isfinite(values)
    rings = _ring_numbers(radii[known])
    weights = np.broadcast_to(weights, values.shape)[known]
    totals = np.bincount(rings, weights=weights)
    filled = totals > 0
    if not filled.any():
        return np.full(len(values), np.nan)
    means = np.bincount(rings, weights=weights * values[known])[filled] / totals[filled]
    middles = np.bincount(rings, weights=weights * radii[known])[filled] / totals[filled]
    return np.interp(radii, middles, means)


def ring_median(values: Array, radii: Array) -> Array:
    """The median of rings one pixel wide, interpolated between them."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), np.nan)
    rings = _ring_numbers(radii[known])
    counts = np.bincount(rings)
    medians = _ring_medians(values[known], rings, counts)
    return np.interp(radii, np.flatnonzero(counts), medians[counts > 0])


def ring_spread(values: Array, radii: Array, fwhm: float) -> Array:
    """The RMS, pooled over neighbouring rings and without sources that stand out."""
    rings = _ring_numbers(radii)
    ring_radii = np.arange(rings.max() + 1)
    kernel = _pooling(len(ring_radii), fwhm)

    # Start from each ring's median, smoothed in the logarithm and evenly over radius, so that a
    # steep profile is not pulled up.
    known = np.isfinite(values)
    counts = np.bincount(rings[known], minlength=len(ring_radii))
    profile = SIGMA_PER_MAD * _ring_medians(np.abs(values[known]), rings[known], counts)
    measured = (counts >= _FEWEST_PIXELS) & (profile > 0)
    smoothed = np.exp(ratio(kernel @ np.log(np.where(measured, profile, 1)), kernel @ measured))
    spread = np.interp(radii, ring_radii, smoothed)

    for _ in range(_CLIPPING_ROUNDS):
        kept = np.abs(values) < CLIP * spread
        squares = (values[kept] / spread[kept]) ** 2
        power = np.bincount(rings[kept], weights=squares, minlength=len(ring_radii))
        counts = np.bincount(rings[kept], minlength=len(ring_radii))
        variance = np.interp(radii, ring_radii, ratio(kernel @ power, kernel @ counts))
        spread = spread * np.sqrt(variance / _CLIPPED_VARIANCE)
    return spread


def ring_freedom(radii: Array, fwhm: float) -> Array:
    """The degrees of freedom of `ring_spread`, on whole rings of one sample for each FWHM²."""
    # A Gaussian weight of width σ counts as a band 2√π σ wide.
    samples = 2 * np.pi * radii * 2 * np.sqrt(np.pi) * _RING_WIDTH / fwhm
    return np.maximum(samples - 1, _LEAST_FREEDOM)


def aperture_freedom(used: Mask, radii: Array, fwhm: float) -> Array:
    """The whole degrees of freedom of `ring_spread`, on the `used` sums of apertures."""
    rings = _ring_numbers(radii)
    counts = np.bincount(rings, weights=used)
    # Values under a Gaussian weight of height 1 count as √2 times the sum of their weights.
    pixels = np.sqrt(2) * (_pooling(len(counts), fwhm) @ counts)
    samples = np.floor(pixels / (_SAMPLE_AREA * fwhm**2))
    return np.maximum(samples - 1, _LEAST_FREEDOM)[rings]


def _ring_numbers(radii: Array) -> Index:
    return np.round(radii).astype(int)


def _pooling(rings: int, fwhm: float) -> Array:
    """(ring, ring): the weight that each gives to each."""
    radii = np.arange(rings)
    return np.exp(-0.5 * ((radii[:, None] - radii) / (_RING_WIDTH * fwhm)) ** 2)


def _ring_medians(values: Array, rings: Array, counts: Array) -> Array:
    """The upper median of the values in each ring; meaningless for an empty ring."""
    by_size = np.argsort(values)
    # Small integers are sorted by counting, so this is several times quicker than numpy.lexsort.
    by_ring = np.argsort(rings[by_size].astype(np.min_scalar_type(len(counts))), kind="stable")
    by_ring_and_size = np.append(values[by_size[by_ring]], 0)
    starts = np.cumsum(counts) - counts
    return by_ring_and_size[starts + counts // 2]
