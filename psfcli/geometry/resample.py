"""Shift, derotate and rescale frames.

A shift uses a windowed sinc, which is separable and keeps even undersampled detail: moved by half
a pixel along both axes, an Airy core at Nyquist's rate keeps 99% of its peak, and by a cubic spline
95%. Rotation and rescaling need new weights at every pixel, so they use the spline, which reads 16
pixels where the sinc would read 225.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from psfcli.arrays import Array, Index, pieces
from psfcli.backend.resampling import Splines, correlate, cube_splines
from psfcli.geometry.filters import fill_nearest
from psfcli.geometry.sampling import cut_out
from psfcli.geometry.sky import SAME_CENTER, Grid
from psfcli.runtime.context import Context

# Under Kaiser's window of this shape, the sinc errs by under 1% up to 0.38 cycles a pixel.
_SINC_REACH = 7  # pixels to each side
_KAISER_SHAPE = 4.5
# The window's Bessel function as its series, which is ten times as fast as numpy.i0.
_ORDERS = np.arange(16)
_KAISER_SERIES = np.cumprod([1, *((_KAISER_SHAPE / 2 / _ORDERS[1:]) ** 2)])

_SURROUND = 4  # pixels of zeros kept round the zones, for the spline to settle
_BYTES_ON_DEVICE = 20  # for a pixel's coefficient and flag, and as much for a library's
PIXELS_AT_ONCE = 2**18  # in the images that are resampled together, so that they stay in the cache


def shift_image(
    image: Array,
    *,
    source: Sequence[float] | Array,
    target: Sequence[float] | Array,
    shape: tuple[int, ...],
) -> Array:
    """A float32 image of a new `shape`, in which the point `source` (x, y) lies at `target`.

    A pixel is NaN if it comes from beyond the edge, or from beside one that is NaN. A shift by
    whole pixels only copies.
    """
    offsets = (source[1] - target[1], source[0] - target[0])
    bottom, left = (round(offset) for offset in offsets)
    fractions = {
        axis: offset - round(offset)
        for axis, offset in enumerate(offsets)
        if abs(offset - round(offset)) > SAME_CENTER
    }
    # Only the part that is needed is filtered.
    rows = slice(max(bottom - _SINC_REACH, 0), max(bottom + shape[0] + _SINC_REACH, 0))
    columns = slice(max(left - _SINC_REACH, 0), max(left + shape[1] + _SINC_REACH, 0))
    part = image[rows, columns]
    missing = np.isnan(part)
    has_gaps = bool(fractions) and missing.any()
    values = fill_nearest(part) if has_gaps else part
    for axis, fraction in fractions.items():
        values = correlate(values, np.expand_dims(_windowed_sinc(fraction), 1 - axis))
        if has_gaps:
            beside = np.arange(missing.shape[axis]) + (1 if fraction > 0 else -1)
            missing = missing | missing.take(beside, axis, mode="clip")
    if has_gaps:
        values = np.where(missing, np.nan, values)
    return cut_out(values, left=left - columns.start, bottom=bottom - rows.start, shape=shape)


@functools.lru_cache(maxsize=256)
def _windowed_sinc(fraction: float) -> Array:
    distances = np.arange(-_SINC_REACH, _SINC_REACH + 1) - fraction
    squares = 1 - (distances / (_SINC_REACH + 0.5)) ** 2
    taps = np.sinc(distances) * (squares[:, None] ** _ORDERS @ _KAISER_SERIES)
    return taps / taps.sum()


class Derotator:
    """Rotates frames north-up, where both are known only on a list of flat `pixels`.

    Off the list a frame counts as zero, which is what a residual averages.
    """

    def __init__(self, grid: Grid, pixels: Index) -> None:
        self._grid = grid
        self._offsets = grid.offsets(pixels=pixels)
        # Only the box that holds the list is resampled.
        ny, nx = grid.shape
        y, x = np.divmod(pixels, nx)
        left = max(x.min() - _SURROUND, 0)
        bottom = max(y.min() - _SURROUND, 0)
        right = min(x.max() + _SURROUND + 1, nx)
        top = min(y.max() + _SURROUND + 1, ny)
        self._corner = (left, bottom)
        self._box = (top - bottom, right - left)
        self._in_box = (y - bottom) * (right - left) + x - left
        self._at_once = max(PIXELS_AT_ONCE // math.prod(self._box), 1)

    def derotate(self, values: Array, angles: ArrayLike) -> Array:
        """float32 north-up values (..., pixel) of frames (..., pixel) at `angles` (...).

        The angles are broadcast. A value is NaN if it comes from beside a NaN or off the frame.
        """
        north_up = np.empty(values.shape, np.float32)
        for place, frame in self._each_frame(values, angles):
            north_up[place] = frame
        return north_up

    def sums(self, exposures: Array, angles: Array) -> tuple[Array, Array]:
        """The north-up total of a few `exposures` (time, ..., pixel), and how many terms it has.

        Both are float32 (..., pixel). NaN is left out.
        """
        total = np.zeros(exposures.shape[1:], np.float32)
        count = np.full(total.shape, len(angles), np.float32)
        angles = angles.reshape(-1, *[1] * (total.ndim - 1))
        for place, north_up in self._each_frame(exposures, angles):
            missing = np.isnan(north_up)
            if missing.any():
                north_up[missing] = 0
                count[place[1:]] -= missing
            total[place[1:]] += north_up
        return total, count

    def _each_frame(
        self, values: Array, angles: ArrayLike
    ) -> Iterator[tuple[tuple[int, ...], Array]]:
        """Its place in `values`, and its north-up values (pixel,), which are soon overwritten."""
        places = list(np.ndindex(values.shape[:-1]))
        angles = np.broadcast_to(angles, values.shape[:-1]).ravel()
        matrices = self._grid.sky_to_frame(angles)
        matrices[..., 2] -= self._corner
        # Frames at one angle share their weights, so they are kept together.
        together = min(int(np.sum(angles == angles[0])), self._at_once)
        at_once = min(self._at_once // together * together, len(places))
        boxes = np.zeros((at_once, *self._box), np.float32)
        north_up = np.empty((at_once, values.shape[-1]), np.float32)
        for some in pieces(len(places), at_once):
            for box, place in zip(boxes, places[some]):
                box.ravel()[self._in_box] = values[place]
            splines = Splines(boxes[: some.stop - some.start])
            splines.sample(*self._offsets, matrices[some], out=north_up)
            yield from zip(places[some], north_up)


class RotatingSky:
    """The reverse of derotation: finite north-up `images` (n, y, x) as the detector sees them.

    Beyond their edges the sky is dark.
    """

    def __init__(self, images: Array, grid: Grid) -> None:
        self._splines = Splines(images)
        self._grid = grid
        self._offsets = grid.offsets()

    def frames(self, angle: float) -> Array:
        """float32 (n, y, x), in the detector's orientation."""
        return self.at_pixels(slice(None), angle).reshape(-1, *self._grid.shape)

    def at_pixels(self, pixels: Index | slice, angle: float) -> Array:
        """The same (n, pixel), on some flat pixels only."""
        dx, dy = (offsets.ravel()[pixels] for offsets in self._offsets)
        values = self._splines.sample(dx, dy, self._grid.frame_to_sky(angle))
        values[np.isnan(values)] = 0
        return values


def zoom_matrix(zoom: float, center: tuple[float, float]) -> Array:
    """The 2 x 3 matrix from offsets to the pixels `zoom` times as far from `center`."""
    return np.array([[zoom, 0, center[0]], [0, zoom, center[1]]])


def rescale(
    image: Array, dx: Array, dy: Array, *, zoom: float, center: tuple[float, float]
) -> Array:
    """float32, shaped like `dx`: an image (y, x) at `center` + `zoom` (dx, dy).

    Surface brightness is kept. A value is NaN if it comes from beside a NaN or off the image.
    """
    return Splines(image[None]).sample(dx, dy, zoom_matrix(zoom, center)).reshape(dx.shape)


class Rescaler:
    """Does what `rescale` does to any frames of a cube (time, wavelength, y, x), again and again.

    Their splines are fitted once, and kept within the memory budget; or on the run's GPU, if that
    has room. `empty` makes float32 arrays there.
    """

    def __init__(self, cube: Array, center: tuple[float, float], context: Context) -> None:
        self._center = center
        on_device = bool(context.device and context.device.keeps(_BYTES_ON_DEVICE * cube.size))
        self._splines = cube_splines(cube, empty=context.workspace.empty, on_device=on_device)
        self.empty = self._splines.empty

        def fit(part: tuple[int, ...]) -> None:
            with context.stage("rescaling"):
                self._splines.fit(part)

        context.pool.map(fit, self._splines.parts)

    def sample(
        self, channels: Index, exposures: slice, *, zooms: Array, dx: Array, dy: Array, out: Array
    ) -> None:
        """Fill `out` (channel, exposure, point) with the values at offsets (point,) from the star.

        In each of the `channels` the offsets are multiplied by its entry in `zooms`.
        """
        matrices = zooms[:, None, None] * np.eye(2, 3) + zoom_matrix(0, self._center)
        self._splines.sample(channels, exposures, dx, dy, matrices, out=out)
