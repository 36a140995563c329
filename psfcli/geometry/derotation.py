"""Turn frames north-up."""

import numpy as np

from psfcli import native
from psfcli.arrays import Array, Index
from psfcli.geometry.resample import Splines
from psfcli.geometry.sky import Grid
from psfcli.native.sizes import BLOCK, BORDER, REACH, SIDE_BY_SIDE, WEIGHTS_PER_TURNED_BLOCK

_KERNEL = "turning.resample"
_SURROUND = 4  # pixels of zeros kept round the zones, for the spline to settle


class Derotator:
    """Turns frames north-up, where both are known only on a list of flat `pixels`.

    Off the list a frame counts as zero, which is what a residual averages.
    """

    def __init__(self, grid: Grid, pixels: Index) -> None:
        self._grid = grid
        self._offsets = grid.offsets(pixels=pixels)
        ny, nx = grid.shape
        y, x = np.divmod(pixels, nx)
        self._left = max(x.min() - _SURROUND, 0)
        self._bottom = max(y.min() - _SURROUND, 0)
        right = min(x.max() + _SURROUND + 1, nx)
        top = min(y.max() + _SURROUND + 1, ny)
        # Each pixel of that box takes its value from a place on the list, or from a zero after it.
        self._places = np.full((top - self._bottom, right - self._left), len(pixels))
        self._places[y - self._bottom, x - self._left] = np.arange(len(pixels))
        pitch = self._places.shape[1] + 2 * BORDER
        self._bordered_places = (y - self._bottom + BORDER) * pitch + x - self._left + BORDER

    def turn(self, values: Array, angle: float) -> Array:
        """North-up values (..., pixel) of the frames (..., pixel) of one exposure."""
        matrix = self._grid.sky_to_frame(angle)
        matrix[:, 2] -= (self._left, self._bottom)
        frames = np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])
        suitable = len(frames) > 1 and min(self._places.shape) > REACH and np.isfinite(frames).all()
        if suitable and native.available(_KERNEL):
            return self._side_by_side(frames, matrix).reshape(values.shape)
        return self._one_by_one(frames, matrix).reshape(values.shape)

    def _one_by_one(self, frames: Array, matrix: Array) -> Array:
        with_zero = np.zeros((len(frames), frames.shape[1] + 1), np.float32)
        with_zero[:, :-1] = frames
        boxes = with_zero.take(self._places, axis=1, mode="wrap")
        return Splines(boxes).sample(*self._offsets, matrix)

    def _side_by_side(self, frames: Array, matrix: Array) -> Array:
        height, width = self._places.shape
        box_size = (height + 2 * BORDER) * (width + 2 * BORDER) * SIDE_BY_SIDE
        xs, ys = self._offsets
        out = np.empty(frames.shape, np.float32)
        native.call(
            _KERNEL,
            frames=frames,
            count=len(frames),
            points=frames.shape[1],
            places=self._bordered_places,
            height=height,
            width=width,
            xs=xs,
            ys=ys,
            matrix=matrix,
            box=native.aligned_empty(box_size, np.float32),
            corners=np.empty(BLOCK, np.int64),
            weights=native.aligned_empty(WEIGHTS_PER_TURNED_BLOCK, np.float32),
            out=out,
        )
        return out
