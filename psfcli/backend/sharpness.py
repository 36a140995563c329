"""Bad pixels: those that differ from their neighbours more sharply than the optics allow.

As in van Dokkum (2001), a pixel must stand out both from the noise and from the structure round it,
so that a point source is safe however bright it is.
"""

import functools

import numpy as np

from psfcli.arrays import SIGMA_PER_MAD, Array, Index, Mask, finite_median, ratio
from psfcli.backend import kernels
from psfcli.backend.kernels.sizes import (
    EXTRAPOLATION,
    FIRST_SIEVE,
    IGNORED,
    LEVEL_SAMPLING,
    MOST_MISSING,
    PIXEL_ROUNDING,
    SLOPE,
    WINDOW,
)
from psfcli.backend.resampling import correlate

REACH = WINDOW // 2  # pixels to each side, that a pixel is compared with
DY, DX = np.indices((WINDOW, WINDOW)).reshape(2, -1, 1) - REACH
_MIDDLE = len(DX) // 2
IS_NEIGHBOUR = np.maximum(abs(DX), abs(DY))[:, 0] == 1
_LESS_CUBIC = np.zeros((WINDOW, WINDOW))
_LESS_CUBIC[REACH] = _LESS_CUBIC[:, REACH] = (1 / 12, -1 / 3, 1, -1 / 3, 1 / 12)
_SAFETY = 2  # times the sharpness of a Gaussian: a PSF's rings and a speckle's are sharper
_LEAST_SHARPNESS = 0.15
_OFF_CENTRE = np.indices((5, 5)).reshape(2, -1) / 8  # pixels


def roughness(image: Array) -> Array:
    """(y, x): each pixel less a cubic through its row's and its column's neighbours."""
    return correlate(image, _LESS_CUBIC)


def places_of(flags: Mask) -> tuple[Index, Index]:
    """The y and x of some flags (y, x). numpy.nonzero is ten times slower on an image."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])


def windows(image: Array, y: Index, x: Index) -> Array:
    """(place in the window, point): the values round some pixels, mirrored at the edges."""
    rows, columns = (_mirrored(length) for length in image.shape)
    return image[rows[y + REACH + DY], columns[x + REACH + DX]]


@functools.cache
def _mirrored(length: int) -> Index:
    return np.pad(np.arange(length), REACH, mode="reflect")


def sharp_pixels(
    frame: Array, noise: Array, *, sigma: float, fwhm: float, model: Array | None = None
) -> Mask:
    """(y, x): those that lie `sigma` times the `noise` (y, x) beyond what a source could do.

    With a `model` of the starlight, what it leaves is judged, and that shows fainter damage.
    """
    if not (frame.size and kernels.available("damage.sharp")):
        return _sharp_pixels(frame, noise, sigma=sigma, fwhm=fwhm, model=model)
    frame = np.ascontiguousarray(frame, np.float32)
    left = frame if model is None else np.subtract(frame, model, dtype=np.float32, order="C")
    bad = np.zeros(frame.shape, np.uint8)
    kernels.call(
        "damage.sharp",
        frame=frame,
        left=left,
        roughness=roughness(left),
        noise=np.ascontiguousarray(noise, np.float32),
        height=frame.shape[0],
        width=frame.shape[1],
        has_model=model is not None,
        sigma=float(sigma),
        sharpest=_sharpest_source(fwhm),
        aliasing=_aliasing(fwhm),
        out=bad,
    )
    return bad.view(bool)


def _sharp_pixels(
    frame: Array, noise: Array, *, sigma: float, fwhm: float, model: Array | None
) -> Mask:
    """The definition."""
    left = frame if model is None else frame - model
    sizes = np.abs(roughness(left))
    threshold = sigma * _own_level(sizes, noise) * noise
    suspect = sizes > FIRST_SIEVE * threshold
    if model is None:
        suspect |= np.isnan(sizes) & ~np.isnan(frame)  # beside a gap
    y, x = places_of(suspect)
    values = windows(left, y, x)
    height, width = frame.shape
    to_edge = np.min([x, y, width - 1 - x, height - 1 - y], axis=0)
    is_lopsided = np.isnan(values).any(axis=0) | (to_edge < REACH)
    values = _without_gaps(values)
    excess = _excess(values)
    ordered = _ordered_neighbours(values)
    structure = _range(ordered)
    # The neighbours of a track have an excess too, but are like the rest of their window.
    is_bad = (values[_MIDDLE] - ordered[_MIDDLE]) * excess > excess**2 / 2
    if model is not None:
        # A flaw of the model, or its poor fit to a bright speckle, is no damage to this frame.
        is_bad &= ~is_lopsided  # the model is poor there
        own = windows(frame, y, x)
        is_bad &= _excess(own) * excess > excess**2 / 2
        is_bad &= np.abs(excess) > np.abs(_excess(own - values))
        is_bad &= np.abs(excess) > _aliasing(fwhm) * np.ptp(own - values, axis=0)
    least = threshold[y, x] + (_sharpest_source(fwhm) + SLOPE * is_lopsided) * structure
    rounding = PIXEL_ROUNDING * max(np.fmax.reduce(frame, None), -np.fmin.reduce(frame, None))
    is_bad &= np.abs(excess) > np.maximum(least, rounding)
    bad = np.zeros(frame.shape, bool)
    bad[y[is_bad], x[is_bad]] = True
    return bad


def _without_gaps(values: Array) -> Array:
    """Windows with their median for a few NaN values. Any with more are never judged."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    mended = np.flatnonzero(missing.any(axis=0) & (missing.sum(axis=0) <= MOST_MISSING))
    some = values[:, mended]
    values[:, mended] = np.where(missing[:, mended], finite_median(some), some)
    return values


def _own_level(sizes: Array, noise: Array) -> float:
    """How many times noisier than the others a frame is; at least 1."""
    some = (slice(None, None, LEVEL_SAMPLING),) * 2
    shares = ratio(sizes[some], noise[some])
    shares = shares[np.isfinite(shares)]
    return max(SIGMA_PER_MAD * float(np.median(shares)), 1) if shares.size else 1


def _excess(values: Array) -> Array:
    """(point,): the middle of each window over its rings. Opposite pixels cancel any slope."""
    pairs = (values[:_MIDDLE] + values[:_MIDDLE:-1]) / 2
    inner = _middle_of(pairs[IS_NEIGHBOUR[:_MIDDLE]])
    outer = _middle_of(pairs[~IS_NEIGHBOUR[:_MIDDLE]])
    excess = values[_MIDDLE] - inner - EXTRAPOLATION * (inner - outer)
    return np.where(np.isnan(pairs).any(axis=0), 0, excess)


def _middle_of(values: Array) -> Array:
    """The median of an even number of rows. NumPy's is slow to start."""
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2 - 1] + ordered[len(values) // 2]) / 2


def _ordered_neighbours(values: Array) -> Array:
    return np.sort(np.delete(values, _MIDDLE, axis=0), axis=0)


def _range(ordered: Array) -> Array:
    return ordered[-1 - IGNORED] - ordered[IGNORED]


def _aliasing(fwhm: float) -> float:
    """The share of a source's height by which a shifted model of it may be wrong."""
    return 2 * _SAFETY * float(np.exp(-((np.pi * fwhm) ** 2) / (16 * np.log(2))))


@functools.cache
def _sharpest_source(fwhm: float) -> float:
    """The most that a point source's excess is of the range round it."""
    x, y = _OFF_CENTRE
    gaussian = 2 ** (-4 * ((DX - x) ** 2 + (DY - y) ** 2) / fwhm**2)
    sharpness = _excess(gaussian) / _range(_ordered_neighbours(gaussian))
    # An undersampled source is sharpest off the middle of its pixel.
    return (
        max(_SAFETY * float(sharpness[0]), _SAFETY**0.5 * float(sharpness.max())) + _LEAST_SHARPNESS
    )
