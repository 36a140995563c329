"""Spatial filters."""

import numpy as np

from psfcli.arrays import Array, ratio

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


def highpass(planes: Array, width: float) -> Array:
    """Planes (..., y, x) less their Gaussian blur of FWHM `width`, which skips NaN pixels."""
    from scipy.ndimage import gaussian_filter

    def blur(values: Array) -> Array:
        return gaussian_filter(values, width / FWHM_PER_SIGMA, mode="constant", axes=(-2, -1))

    known = np.isfinite(planes)
    weight = blur(np.ones(planes.shape[-2:]) if known.all() else known.astype(np.float64))
    return (planes - ratio(blur(np.where(known, planes, 0).astype(np.float64)), weight)).astype(
        np.float32
    )
