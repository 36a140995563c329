"""Flaws of a PSF image that would bias every flux: mended, or else given their error.

Bad pixels are found here and not as in frames, since there is one image and its FWHM is not known
until they are gone. They are filled in the same way.
"""

from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.backend.kriging import kriging_weights
from psfcli.backend.sharpness import REACH
from psfcli.doubts import UNKNOWN
from psfcli.geometry.filters import (
    median_filtered,
    neighbourhoods,
    pixel_noise,
)
from psfcli.geometry.sampling import ring_median
from psfcli.psf.core import CLEAR, Peak, stands_clear

# Single pixels.
_BAD = 15  # times the noise, whose tails are long once it has been resampled
_HARMFUL = 0.1  # of the star's peak; a fainter hot pixel changes neither the fit nor the flux
_ALONE = 3  # times its neighbours; no source as wide as 1.6 px stands out so
_CORE_PIXELS = 4  # so near the median's peak, a narrow star is as sharp as a hot pixel
_WAIST = 0.4  # of the peak
_WELL_SAMPLED = 14  # pixels above that, which takes a FWHM near 3.5
_OUT_OF_PLACE = 0.6  # of the peak; a well-sampled star departs from its median by under 0.5
_LIT = 0.02  # of the peak; under this, zero does as well as a missing pixel's true value
_LEAST_NEIGHBOURS = 5  # of eight, for a missing pixel to be filled

# The star as a whole.
_HIGHEST_EDGE = 0.03  # of the peak; above an Airy pattern's brightest ring, so it is background
_LEAST_EQUAL = 3  # pixels at the maximum; a symmetric star has more at the next value down
# Of the pixels above a quarter of the peak, a Gaussian or an Airy core has 12% above 0.85 of it.
_TOP = 0.85
_FOOT = 0.25
_FLAT_SHARE = 0.3
# A lighter clip leaves a smaller top, but a flatter one: those cores have 5% above 0.93.
_CREST = 0.93
_CREST_SHARE = 0.18
# The logarithm of a core has a term in (r / FWHM)⁴: 0 for a Gaussian, and −0.75 for an Airy core.
_FLATTENED = -1.8
_FLATTENED_SIGMAS = 4
_LEAST_ON_TOP = 7  # pixels; a sound star that lies between pixels can have six
_HOLLOW = 0.6  # of the peak; a detector that wraps or resets leaves the middle lower than this
_LEAST_IN_RING = 8  # pixels round a hollow
_CUT = 0.5  # of the peak; the edge passes through the core if it rises so far
_SAME_SOURCE = 1.5  # FWHM from the brightest pixel, which may be on the rim of a hollow top
_NEAR = 3  # FWHM; a Lyot stop's side lobes and a low wind's ears lie within this
_OTHER_SOURCE = 0.1  # of the peak
_CLEAR_OF_CORE = 2  # FWHM
_INSIDE = 0.7  # of the way to the edge, from where a background is as high as at the edge
_LEVEL = 0.25  # of that height
_NOISY_FIT = 2  # times the noise over the peak: what a noisy template does to a flux
_WIDER = "give --psf a wider image"


class Repaired(NamedTuple):
    """An image (y, x), and how many `bad` and `missing` pixels were filled in it."""

    image: Array
    bad: int
    missing: int


class Flaw(NamedTuple):
    """`text` is worded to follow the image's name. `error` is what it leaves in fluxes, if any."""

    text: str
    error: float = 0
    remedy: str = ""


def repaired(image: Array) -> Repaired:
    """An image (y, x) with hot pixels filled anywhere, and dead or missing ones in the star.

    Larger gaps and dark ones stay NaN.
    """
    missing = ~np.isfinite(image)
    image = np.where(missing, np.nan, image)
    smooth = median_filtered(image)
    background = np.median(smooth)
    height = smooth.max() - background
    noise = pixel_noise(image)
    if height <= CLEAR * noise:
        return Repaired(image, 0, 0)

    bad = _bad_pixels(image - background, smooth - background, noise)
    fillable = missing & (smooth - background > _LIT * height)
    if fillable.any():
        fillable &= np.isfinite(neighbourhoods(image, reach=1)).sum(axis=-1) >= _LEAST_NEIGHBOURS
    image[bad] = np.nan
    filled = bad | fillable
    if filled.any():
        fwhm = _rough_peak(np.where(np.isnan(image), smooth, image)).fwhm
        windows = neighbourhoods(image, reach=REACH)[filled]
        image[filled] = [
            kriging_weights(good, fwhm)[good] @ window[good] if good.any() else background
            for window, good in zip(windows, np.isfinite(windows))
        ]
    return Repaired(image, int(bad.sum()), int(fillable.sum()))


def _bad_pixels(image: Array, smooth: Array, noise: float) -> Mask:
    """Of an image and its median-filtered version, both less the background."""
    y, x = np.indices(image.shape)
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)
    in_core = np.hypot(x - column, y - row) <= _CORE_PIXELS
    # The median cuts a narrow star's top off, and the brightest pixel may be a hot one.
    height = np.sort(np.nan_to_num(image[in_core]))[-2:].min()
    departure = np.abs(image - smooth)
    well_sampled = np.count_nonzero(image > _WAIST * height) >= _WELL_SAMPLED
    out_of_place = well_sampled & (departure > _OUT_OF_PLACE * height)
    alone = (departure > _HARMFUL * height) & (np.abs(image) > _ALONE * np.abs(smooth))
    return (out_of_place | (alone & ~in_core)) & (departure > _BAD * noise)


def mended(image: Array) -> tuple[Array, list[Flaw]]:
    """An image (y, x) of a star, without NaN, with as many of its flaws taken out as can be."""
    if not stands_clear(image):
        error = _NOISY_FIT * pixel_noise(image) / (image.max() - np.median(image))
        text = "is noisy, and so is every planet made from it"
        return image, [Flaw(text, error, "give --psf a deeper image")]
    peak = _rough_peak(image)
    y, x = np.indices(image.shape)
    distance = np.hypot(x - peak.x, y - peak.y)
    border = np.ones(image.shape, bool)
    border[1:-1, 1:-1] = False
    if image[border].max() - np.median(image[border]) > _CUT * image.max():
        return image, [Flaw("has the star's core cut by its edge", UNKNOWN, _WIDER)]
    found = []
    level = np.median(image[border])
    if abs(level) > _HIGHEST_EDGE * image.max():
        if _is_level(image, border, distance, fwhm=peak.fwhm):
            found.append(Flaw("had a background, which was taken off"))
            image = image - level
        else:
            text = "does not fall to zero at its edge, which may be a background"
            found.append(Flaw(text, abs(level) / image.max(), _WIDER))
    if (alone := _without_others(image, distance, fwhm=peak.fwhm)) is not None:
        found.append(Flaw("showed a second source, bright or dark, which was taken out"))
        image = alone
    if _is_clipped(image, distance) or _is_flattened(image, peak):
        # Under adaptive optics the wings are a halo's, and do not tell how high the core was.
        text = "has a flat or hollow top, as if saturated"
        found.append(Flaw(text, UNKNOWN, "give --psf a shorter exposure"))
    return image, found


def lacks_core(image: Array) -> bool:
    """Whether an image (y, x) has NaN next to its brightest pixel."""
    row, column = np.unravel_index(np.nanargmax(image), image.shape)
    around = image[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    return bool(np.isnan(around).any())


def _is_level(image: Array, border: Mask, distance: Array, *, fwhm: float) -> bool:
    """Whether the light at the `border` is a background: a star's halo would go on falling."""
    edge = distance[border].min()
    if edge < _CLEAR_OF_CORE * fwhm:
        return False
    level = np.median(image[border])
    inside = (distance >= _INSIDE * edge) & (distance < edge)
    return bool(abs(np.median(image[inside]) - level) < _LEVEL * abs(level))


def _without_others(image: Array, distance: Array, *, fwhm: float) -> Array | None:
    """With the median of their rings in the place of other sources; None if there is none."""
    far = distance > _NEAR * fwhm
    if not far.any():
        return None
    smooth = median_filtered(image)
    height = np.where(far, np.abs(smooth - np.median(smooth[far])), 0)
    sources = height > max(_OTHER_SOURCE * image.max(), CLEAR * pixel_noise(image))
    if not sources.any():
        return None
    from scipy import ndimage

    covered = ndimage.distance_transform_edt(~sources) <= fwhm
    return np.where(
        covered & (distance > _CLEAR_OF_CORE * fwhm), ring_median(image, distance), image
    )


def _rough_peak(image: Array) -> Peak:
    """From the pixels above half the maximum: a fit would be slower, and may fail on a flaw."""
    background = np.median(image)
    y, x = np.nonzero(image - background > (image.max() - background) / 2)
    fwhm = 2 * np.sqrt(len(x) / np.pi)
    row, column = np.unravel_index(image.argmax(), image.shape)
    same_source = np.hypot(x - column, y - row) <= _SAME_SOURCE * fwhm
    return Peak(x[same_source].mean(), y[same_source].mean(), fwhm)


def _is_clipped(image: Array, distance: Array) -> bool:
    """`distance` (y, x) is each pixel's from the middle of the star."""
    top = image.max()
    at_top = np.count_nonzero(image == top)
    at_next = np.count_nonzero(image == image[image < top].max())
    if at_top >= _LEAST_EQUAL and at_top > at_next:
        return True
    is_wide = np.count_nonzero(image > top / 2) >= _LEAST_IN_RING
    if is_wide and image.flat[distance.argmin()] < _HOLLOW * top:
        return True
    lit = np.count_nonzero(image > _FOOT * top)
    return any(
        np.count_nonzero(image > level * top) >= max(_LEAST_ON_TOP, share * lit)
        for level, share in ((_TOP, _FLAT_SHARE), (_CREST, _CREST_SHARE))
    )


def _is_flattened(image: Array, peak: Peak) -> bool:
    """Whether its top is too round, as when a detector leaves its linear range by degrees."""
    y, x = (np.indices(image.shape) - np.reshape([peak.y, peak.x], (2, 1, 1))) / peak.fwhm
    core = (image > _FOOT * image.max()) & (np.hypot(x, y) < _SAME_SOURCE)
    x, y, values = x[core], y[core], image[core] / image.max()
    terms = np.array([x**0, x, y, x**2, x * y, y**2, (x**2 + y**2) ** 2]) * values
    if len(values) < 2 * len(terms):
        return False
    solver = np.linalg.pinv(terms.T)
    fitted = solver @ (values * np.log(values))
    misfit = np.std(values * np.log(values) - fitted @ terms, ddof=len(terms))
    error = misfit * np.linalg.norm(solver[-1])
    return bool(fitted[-1] < min(_FLATTENED, -_FLATTENED_SIGMAS * error))
