"""Spatial filters, and ways to fill a missing pixel from its neighbours."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psfcli.arrays import SIGMA_PER_MAD, Array, finite_mean, ratio

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))

_LEAST_SIDE = 11  # pixels, for an image to have a background


def binned(image: Array, factor: int) -> Array:
    """The means of squares `factor` pixels wide, without NaN pixels and any remainder."""
    height, width = (length // factor for length in image.shape)
    corners = np.ndindex(factor, factor)
    parts = [image[y::factor, x::factor][:height, :width] for y, x in corners]
    mean = sum(parts) / factor**2
    return finite_mean(np.array(parts), axis=0) if np.isnan(mean).any() else np.asarray(mean)


def highpass(images: Array, width: float) -> Array:
    """Images (..., y, x) less their Gaussian blur of FWHM `width`, as float32.

    The blur skips NaN pixels, which stay NaN.
    """
    from scipy.ndimage import gaussian_filter

    def blur(values: Array) -> Array:
        return gaussian_filter(values, width / FWHM_PER_SIGMA, mode="constant", axes=(-2, -1))

    known = np.isfinite(images)
    # Without gaps, one image of weights serves them all.
    weights = np.ones(images.shape[-2:]) if known.all() else known.astype(np.float64)
    values = np.where(known, images, 0).astype(np.float64)
    background = ratio(blur(values), blur(weights))
    return (images - background).astype(np.float32)


def neighbourhoods(image: Array, *, reach: int) -> Array:
    """(y, x, place): the square that reaches so far round each pixel, with NaN beyond the edges."""
    side = 2 * reach + 1
    padded = np.pad(image, reach, constant_values=np.nan)
    return sliding_window_view(padded, (side, side)).reshape(*image.shape, side**2)


def median_filtered(image: Array) -> Array:
    """(y, x): the median of each 3 x 3 box, skipping NaN; zero where all are NaN."""
    ordered = np.sort(neighbourhoods(image, reach=1), axis=-1)  # NaN comes last
    medians = ordered[..., 4].copy()
    y, x = np.nonzero(np.isnan(ordered[..., -1]))
    known = np.isfinite(ordered[y, x]).sum(axis=-1)
    medians[y, x] = ordered[y, x, (known - 1) // 2]
    return np.nan_to_num(medians)


def pixel_noise(image: Array) -> float:
    """The standard deviation of an image's noise, from the curvature along its rows.

    Skips NaN. It is zero for an image so small that a star's own curvature would pass for noise.
    """
    curvature = np.abs(np.diff(image, n=2))
    curvature = curvature[np.isfinite(curvature)]
    if min(image.shape) < _LEAST_SIDE or not len(curvature):
        return 0
    return float(SIGMA_PER_MAD * np.median(curvature) / np.sqrt(6))  # 1² + 2² + 1²


def fill_nearest(image: Array) -> Array:
    """(y, x), with each NaN replaced by the nearest pixel that is not; 0 if there is none."""
    missing = np.isnan(image)
    if missing.all():
        return np.zeros_like(image)
    if not missing.any():
        return image
    from scipy.ndimage import distance_transform_edt  # slow to import

    y, x = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image[y, x]
