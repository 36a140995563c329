"""Resampling by cubic B-splines (Unser 1999), and sums of neighbouring pixels.

Images are float32 and mirrored at their edges. A position is a 0-based pixel (x, y).
"""

import math
from collections.abc import Callable

import numpy as np

from psfcli.arrays import Array, Index, Mask, divide_up, round_up
from psfcli.backend import kernels
from psfcli.backend.kernels.sizes import BORDER, EXPOSURE_LANES, ON_PIXEL, REACH, ROW
from psfcli.runtime.device import (
    empty_on_device,
    is_on_device,
    numpy_for,
    placed_with,
    scipy_for,
    to_host,
)


def bridge_gaps(image: Array) -> Array:
    """(y, x), with a straight line across each gap of NaN pixels.

    The line follows the row or the column, whichever has the nearer data. A gap at an edge is
    level, and a pixel with data in neither is zero.
    """
    missing = np.isnan(image)
    if not missing.any():
        return image
    along_rows, row_reach = _bridge_rows(image)
    along_columns, column_reach = _bridge_rows(image.T)
    # The kernel keeps the rows' reach in float32, and that settles exact ties.
    by_column = row_reach.astype(np.float32) > column_reach.T
    return np.where(missing, np.where(by_column, along_columns.T, along_rows), image)


def _bridge_rows(image: Array) -> tuple[Array, Array]:
    """The lines across the gaps of each row, and each pixel's distance from a known one."""
    length = image.shape[1]
    known = ~np.isnan(image)
    place = np.arange(length)
    before = np.maximum.accumulate(np.where(known, place, -1), axis=1)
    after = np.minimum.accumulate(np.where(known, place, length)[:, ::-1], axis=1)[:, ::-1]
    has_before = before >= 0
    has_after = after < length

    values = np.where(known, image, 0)
    low = np.take_along_axis(values, np.where(has_before, before, after % length), axis=1)
    high = np.take_along_axis(values, np.where(has_after, after, before), axis=1)
    lines = low + (high - low) * (place - before) / np.maximum(after - before, 1)

    to_before = np.where(has_before, place - before, length)
    to_after = np.where(has_after, after - place, length)
    # The gap's width adds under a pixel, and so only settles ties.
    reach = np.minimum(to_before, to_after) + (after - before) / (length + 2)
    return lines, np.where(has_before | has_after, reach, np.inf)


def _spline_coefficients(images: Array) -> Array:
    """(n, y + 2 BORDER, x + 2 BORDER), of images without gaps."""
    for axis in (1, 2):
        images = scipy_for(images, "ndimage").spline_filter1d(images, 3, axis, mode="mirror")
    return np.pad(images, ((0, 0), (BORDER, BORDER), (BORDER, BORDER)), mode="reflect")


def read_splines(coefficients: Array, numbers: Array | int, x: Array, y: Array) -> Array:
    """The values of some of the splines (n, y + 2 BORDER, x + 2 BORDER), at pixels on them.

    The splines' `numbers`, `x` and `y` are broadcast together. On a GPU the coefficients must be
    float64, since CuPy rounds the positions to their type.
    """
    _, height, width = coefficients.shape
    # One above the other, they are a single image: the borders keep them apart.
    places = np.stack(np.broadcast_arrays(y + (height * numbers + BORDER), x + BORDER))
    return scipy_for(coefficients, "ndimage").map_coordinates(
        coefficients.reshape(-1, width), places, order=3, prefilter=False, mode="mirror"
    )


def _spline_values(
    coefficients: Array, missing: Mask | None, numbers: Array | int, x: Array, y: Array
) -> Array:
    """Likewise; but NaN off the image, or if one of the nearest four is `missing` (n, y, x)."""
    height, width = np.subtract(coefficients.shape[1:], 2 * BORDER).tolist()
    known = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    x = np.where(known, x, 0)
    y = np.where(known, y, 0)
    if missing is not None:
        for row in _to_each_side(y, height):
            for column in _to_each_side(x, width):
                known = known & ~missing[numbers, row, column]
    return np.where(known, read_splines(coefficients, numbers, x, y), np.nan)


def _to_each_side(places: Array, length: int) -> tuple[Index, Index]:
    after = np.minimum((places + 1 - ON_PIXEL).astype(int), length - 1)
    return (places + ON_PIXEL).astype(int), after


def moved_points(matrices: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """x and y (..., point), of `matrices` (..., 2, 3) @ (x, y, 1)."""
    with np.errstate(invalid="ignore"):
        moved = matrices[..., :1] * x + matrices[..., 1:2] * y + matrices[..., 2:]
    return moved[..., 0, :], moved[..., 1, :]


class Splines:
    """The interpolating splines through some `images` (n, y, x), which may have NaN pixels."""

    def __init__(self, images: Array) -> None:
        self._images = np.ascontiguousarray(images, np.float32)
        count, height, width = images.shape
        # The kernel works in place and on whole vectors, so it needs some room round the images.
        pitch = round_up(width + 2 * (BORDER + REACH), ROW)
        rows = count * (height + 2 * BORDER)
        storage = kernels.aligned_empty((rows + 2 * REACH) * pitch, np.float32)
        self._padded = storage[: rows * pitch].reshape(count, height + 2 * BORDER, pitch)
        self._has_gaps = np.ones(count, np.uint8)
        if not kernels.available("spline.prefilter"):
            for coefficients, image in zip(self.coefficients, self._images):
                bridged = bridge_gaps(image)  # so that the gaps do not ring
                coefficients[:] = _spline_coefficients(bridged[None])[0]
            return
        kernels.call(
            "spline.prefilter",
            images=self._images,
            count=count,
            height=height,
            width=width,
            pitch=pitch,
            out=storage,
            has_gaps=self._has_gaps,
        )

    @property
    def coefficients(self) -> Array:
        """(n, y + 2 BORDER, x + 2 BORDER)."""
        return self._padded[:, :, : self._images.shape[2] + 2 * BORDER]

    def sample(self, x: Array, y: Array, matrix: Array, *, out: Array | None = None) -> Array:
        """float32 (n, point): the values at the positions `matrix` @ (x, y, 1).

        `matrix` is (2, 3), or (n, 2, 3) with one for each image. `x` and `y` are flattened. A value
        is NaN if it is off the image, or if one of its four nearest pixels is NaN.
        """
        count, height, width = self._images.shape
        matrices = np.empty((count, 2, 3))
        matrices[:] = matrix
        x = np.ascontiguousarray(x, np.float64).ravel()
        y = np.ascontiguousarray(y, np.float64).ravel()
        if out is None:
            out = np.empty((count, len(x)), np.float32)
        if not kernels.available("spline.sample"):
            for values, coefficients, image, each in zip(
                out, self.coefficients, self._images, matrices
            ):
                missing = np.isnan(image)[None]
                values[:] = _spline_values(
                    coefficients[None], missing, 0, *moved_points(each, x, y)
                )
            return out
        kernels.call(
            "spline.sample",
            coefficients=self._padded,
            images=self._images,
            has_gaps=self._has_gaps,
            matrices=matrices,
            count=count,
            height=height,
            width=width,
            pitch=self._padded.shape[2],
            xs=x,
            ys=y,
            points=len(x),
            out=out,
        )
        return out

    def add_to(
        self, frames: Array, numbers: Index, *, left: Array, bottom: Array, flux: Array, zoom: float
    ) -> None:
        """Add multiples `flux` of a single, finite image to some float32 `frames` (frame, y, x).

        It is enlarged by `zoom`, and its first pixel falls at (`left`, `bottom`). Those, `flux` and
        the frames' `numbers` are (n,). What hangs over an edge is lost.
        """
        (image,) = self._images
        _, height, width = frames.shape
        if is_on_device(frames) or not kernels.available("stamps.add"):
            rows, y, on_y = _covered(bottom, image.shape[0], zoom, within=height)
            columns, x, on_x = _covered(left, image.shape[1], zoom, within=width)
            used, own = np.unique(numbers, return_inverse=True)
            coefficients, x, y, along_x, along_y, columns, starts = (
                placed_with(each, frames)
                for each in (
                    self.coefficients.astype(np.float64),
                    x[:, None],
                    y[..., None],
                    on_x[:, None],
                    (np.asarray(flux)[:, None] * on_y)[..., None],
                    columns[:, None],
                    (width * (height * own[:, None] + rows))[..., None],
                )
            )
            values = read_splines(coefficients, 0, x, y) * along_x * along_y
            total = np.bincount(
                (starts + columns).ravel(), values.ravel(), minlength=len(used) * height * width
            )
            frames[used] += total.reshape(-1, height, width)
            return
        kernels.call(
            "stamps.add",
            coefficients=self._padded,
            stamp_height=image.shape[0],
            stamp_width=image.shape[1],
            pitch=self._padded.shape[2],
            zoom=float(zoom),
            frames=frames,
            height=height,
            width=width,
            numbers=np.arange(len(frames), dtype=np.int64)[numbers],
            lefts=np.ascontiguousarray(left, np.float64),
            bottoms=np.ascontiguousarray(bottom, np.float64),
            fluxes=np.ascontiguousarray(flux, np.float64),
            count=len(numbers),
        )


def _covered(starts: Array, length: int, zoom: float, *, within: int) -> tuple[Index, Array, Mask]:
    """Along one axis, each (n, pixel): a frame's pixels, their places in a stamp, and if they meet.

    The stamp is `length` pixels long, enlarged by `zoom`, and begins at the `starts` (n,).
    """
    starts = np.asarray(starts)[:, None]
    pixels = np.ceil(starts) + np.arange(int((length - 1) * zoom) + 1)
    places = (pixels - starts) / zoom
    meet = (places <= length - 1) & (pixels >= 0) & (pixels < within)
    return np.where(meet, pixels, 0).astype(np.intp), np.where(meet, places, 0), meet


def cube_splines(
    cube: Array, *, empty: Callable[..., Array], on_device: bool = False
) -> "CubeSplines":
    """In the quickest layout. `empty` allocates arrays as numpy.empty does, unless `on_device`."""
    if on_device:
        return CubeSplines(cube, empty=empty_on_device)
    kind = _SplinesInLanes if kernels.available("spline.sample_lanes") else CubeSplines
    return kind(cube, empty=empty)


class CubeSplines:
    """The splines through a `cube` (time, wavelength, y, x), to be rescaled many times.

    Each of the `parts`, a channel and a group of exposures, must be fitted, on any thread.
    """

    def __init__(self, cube: Array, *, empty: Callable[..., Array]) -> None:
        self._cube = cube
        exposures, channels, height, width = cube.shape
        self._groups = (channels, divide_up(exposures, EXPOSURE_LANES))
        self.parts = list(np.ndindex(self._groups))
        self._has_gaps = False
        self._coefficients, self._gaps = self._storage(
            empty, height + 2 * BORDER, width + 2 * BORDER
        )

    def _storage(self, empty: Callable[..., Array], *bordered: int) -> tuple[Array, Array]:
        exposures, channels, *shape = self._cube.shape
        frames = channels * exposures
        return empty((frames, *bordered), dtype=np.float64), empty((frames, *shape), dtype=np.bool_)

    def _frames(self, part: tuple[int, ...]) -> Array:
        channel, group = part
        return self._cube[group * EXPOSURE_LANES : (group + 1) * EXPOSURE_LANES, channel]

    def empty(self, shape: tuple[int, ...]) -> Array:
        """An uninitialised float32 array, where the splines are."""
        return numpy_for(self._coefficients).empty(shape, np.float32)

    def fit(self, part: tuple[int, ...]) -> None:
        """Work out the coefficients of one of the `parts`."""
        own = self._frames(part)
        first = part[0] * len(self._cube) + part[1] * EXPOSURE_LANES
        frames = slice(first, first + len(own))
        missing = np.isnan(own)
        has_gaps = bool(missing.any())
        if is_on_device(own) and not has_gaps:
            coefficients = _spline_coefficients(own)
        else:
            coefficients = Splines(to_host(own)).coefficients
        self._coefficients[frames] = placed_with(coefficients, self._coefficients)
        self._gaps[frames] = placed_with(missing, self._gaps)
        if has_gaps:
            self._has_gaps = True

    def sample(
        self, channels: Index, exposures: slice, x: Array, y: Array, matrices: Array, *, out: Array
    ) -> None:
        """Fill `out` (channel, exposure, point), from `empty`, as `Splines.sample` would.

        Each of the `channels` has one of the `matrices` (channel, 2, 3).
        """
        numbers = len(self._cube) * channels[:, None] + np.arange(len(self._cube))[exposures]
        numbers, matrices, x, y = (placed_with(it, out) for it in (numbers, matrices, x, y))
        missing = self._gaps[:] if self._has_gaps else None
        places = moved_points(matrices[:, None], x, y)
        out[...] = _spline_values(self._coefficients[:], missing, numbers[..., None], *places)


class _SplinesInLanes(CubeSplines):
    """For the kernel: a group's exposures lie side by side, and share one set of weights."""

    def _storage(self, empty: Callable[..., Array], *bordered: int) -> tuple[Array, Array]:
        # For each pixel a bit for each exposure that lacks it; and last, whether any is set.
        gaps = empty((*self._groups, math.prod(self._cube.shape[2:]) + 1), dtype=np.uint8)
        return empty((*self._groups, *bordered, EXPOSURE_LANES), dtype=np.float32), gaps

    def fit(self, part: tuple[int, ...]) -> None:
        own = to_host(self._frames(part))
        images = np.zeros((EXPOSURE_LANES, *own.shape[1:]), np.float32)
        images[: len(own)] = own
        self._coefficients[part] = np.moveaxis(Splines(images).coefficients, 0, -1)
        gaps = np.zeros(images[0].size, np.uint8)
        for lane, image in enumerate(own):
            gaps |= np.isnan(image).ravel().view(np.uint8) << lane
        self._gaps[part] = np.append(gaps, gaps.any())

    def sample(
        self, channels: Index, exposures: slice, x: Array, y: Array, matrices: Array, *, out: Array
    ) -> None:
        _, channel_count, height, width = self._cube.shape
        kernels.call(
            "spline.sample_lanes",
            coefficients=self._coefficients[:],  # so that a scratch file gives back its pages
            gaps=self._gaps[:],
            groups=self._gaps.shape[1],
            channels=np.arange(channel_count, dtype=np.int64)[channels],
            channel_count=len(channels),
            first=exposures.start,
            count=exposures.stop - exposures.start,
            height=height,
            width=width,
            matrices=matrices,
            xs=x,
            ys=y,
            points=len(x),
            out=out,
        )


def correlate(image: Array, weights: Array) -> Array:
    """float32 (y, x): the sum round each pixel by `weights` (y, x), whose sides are odd.

    A NaN spreads to wherever it has a weight other than 0.
    """
    image = np.ascontiguousarray(image, np.float32)
    if not image.size:
        return image.copy()
    if not kernels.available("stencils.correlate"):
        from scipy import ndimage

        return ndimage.correlate(image, weights, mode="mirror")
    height, width = image.shape
    rows, columns = weights.shape
    out = np.empty_like(image)
    kernels.call(
        "stencils.correlate",
        image=image,
        height=height,
        width=width,
        weights=np.ascontiguousarray(weights, np.float64),
        rows=rows,
        columns=columns,
        out=out,
    )
    return out
