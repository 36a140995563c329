"""Cubic-spline resampling that keeps missing pixels local."""

import math

import numpy as np

from psfcli import native
from psfcli.arrays import Array
from psfcli.native.sizes import BLOCK, BORDER, REACH, ROW


def spline_shape(height: int, width: int) -> tuple[int, int]:
    """The shape of one plane's spline coefficients."""
    return height + 2 * BORDER, -(-(width + 2 * BORDER) // ROW) * ROW


class Splines:
    """Interpolating cubic B-splines through a stack of planes (n, y, x), mirrored at the edges.

    NaN pixels are bridged before filtering, so that they do not ring. A sample is NaN if it is off
    the plane or one of its four nearest pixels is NaN. A caller that brings its own `storage`, of
    shape (n, *spline_shape), must `fit` the planes itself.
    """

    def __init__(self, planes: Array, storage: Array | None = None) -> None:
        self._planes = np.ascontiguousarray(planes, np.float32)
        shape = (len(planes), *spline_shape(*planes.shape[1:]))
        self._layout = *planes.shape[1:], shape[2]
        self._gaps = np.empty(len(planes), np.uint8)
        if storage is None:
            self.storage = native.aligned_empty(math.prod(shape), np.float32).reshape(shape)
            self.fit(slice(None))
        elif storage.shape == shape:
            self.storage = storage
        else:
            raise ValueError(f"expected storage of shape {shape}, got {storage.shape}")

    def fit(self, rows: slice) -> None:
        _, height, pitch = self.storage.shape
        work = native.aligned_empty(3 * (height + 2 * REACH) * (pitch + 2 * REACH), np.float32)
        planes, results = self._planes[rows], (self.storage[rows], self._gaps[rows])
        native.call("spline.prefilter", planes, len(planes), *self._layout, work, *results)

    def sample(
        self,
        x: Array,
        y: Array,
        matrix: Array,
        planes: range | None = None,
        out: Array | None = None,
    ) -> Array:
        """Values (plane, point) at the pixel positions `matrix` @ (x, y, 1), for a 2 x 3 matrix."""
        x, y, matrix = (np.ascontiguousarray(a, np.float64) for a in (x, y, matrix))
        planes = range(len(self._planes)) if planes is None else planes
        shape = (len(planes), x.size)
        out = np.empty(shape, np.float32) if out is None else out
        if out.shape != shape or y.size != x.size or planes[-1] >= len(self._planes):
            raise ValueError(f"expected as many y as x, planes that exist and an output of {shape}")
        splines = (array[planes.start :] for array in (self.storage, self._planes, self._gaps))
        layout = len(planes), planes.step, *self._layout
        scratch = np.empty(BLOCK, np.int64), np.empty(8 * BLOCK + 16, np.float32)
        native.call("spline.sample", *splines, *layout, x, y, x.size, matrix, *scratch, out)
        return out


def zoom_matrix(scale: float, center: tuple[float, float]) -> Array:
    """Maps offsets from the star to pixels `scale` times as far from `center`."""
    return np.array([[scale, 0, center[0]], [0, scale, center[1]]])


def recentred(
    planes: Array, source: tuple[float, float], target: tuple[float, float], shape: tuple[int, int]
) -> Array:
    """Planes (n, y, x) of a new `shape`, shifted so that the point `source` lands on `target`."""
    y, x = np.indices(shape, np.float64)
    moved = Splines(planes).sample(x - target[0], y - target[1], zoom_matrix(1, source))
    return moved.reshape(-1, *shape)
