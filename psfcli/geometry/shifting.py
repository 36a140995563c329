"""Cut-outs, and shifts by a fraction of a pixel that keep even undersampled detail."""

import numpy as np
from scipy import ndimage, special

from psfcli.arrays import Array
from psfcli.geometry.filters import correlated
from psfcli.geometry.sky import SAME_CENTER

# A sinc under Kaiser's window. It errs by under 1% up to 0.38 cycles a pixel, where a cubic spline
# loses a sixth.
_REACH = 7  # pixels to each side
_KAISER_SHAPE = 4.5


def cut_out(image: Array, *, left: int, bottom: int, shape: tuple[int, int]) -> Array:
    """A float32 copy of part of an image (y, x), with NaN beyond its edges."""
    out = np.full(shape, np.nan, np.float32)
    rows = slice(max(bottom, 0), max(bottom + shape[0], 0))
    columns = slice(max(left, 0), max(left + shape[1], 0))
    inside = image[rows, columns]
    target = out[rows.start - bottom :, columns.start - left :]
    target[: inside.shape[0], : inside.shape[1]] = inside
    return out


def square_round(image: Array, x: float, y: float, *, half: int) -> Array:
    """The cut-out that reaches so far from the pixel nearest to (x, y)."""
    side = 2 * half + 1
    return cut_out(image, left=round(x) - half, bottom=round(y) - half, shape=(side, side))


def nearest_known(image: Array) -> Array:
    """(y, x), with each NaN replaced by the nearest pixel that is not; 0 if there is none."""
    missing = np.isnan(image)
    if missing.all():
        return np.zeros_like(image)
    if not missing.any():
        return image
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image[y, x]


def shifted(
    image: Array,
    *,
    source: tuple[float, float],
    target: tuple[float, float],
    shape: tuple[int, int],
) -> Array:
    """A float32 image of a new `shape`, in which the point `source` (x, y) lies at `target`.

    A pixel is NaN if it comes from beyond the edge, or from beside one that is NaN. A shift by
    whole pixels only copies.
    """
    offsets = (source[1] - target[1], source[0] - target[0])
    bottom, left = (round(offset) for offset in offsets)
    # Only the part that is needed is filtered.
    rows = slice(max(bottom - _REACH, 0), max(bottom + shape[0] + _REACH, 0))
    columns = slice(max(left - _REACH, 0), max(left + shape[1] + _REACH, 0))
    part = image[rows, columns]
    missing = np.isnan(part)
    has_gaps = missing.any()
    values = nearest_known(part) if has_gaps else part
    for axis, offset in enumerate(offsets):
        fraction = offset - round(offset)
        if abs(fraction) > SAME_CENTER:
            values = correlated(values, np.expand_dims(_taps(fraction), 1 - axis))
            if has_gaps:
                nearest_two = [fraction < 0, 1, fraction > 0]
                missing = ndimage.correlate1d(missing, nearest_two, axis, mode="nearest")
    if has_gaps:
        values = np.where(missing, np.nan, values)
    return cut_out(values, left=left - columns.start, bottom=bottom - rows.start, shape=shape)


def _taps(fraction: float) -> Array:
    distances = np.arange(-_REACH, _REACH + 1) - fraction
    across = np.sqrt(1 - (distances / (_REACH + 0.5)) ** 2)
    taps = np.sinc(distances) * special.i0(_KAISER_SHAPE * across)
    return taps / taps.sum()
