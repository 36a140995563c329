"""Apply the inverse of the pixel covariance, estimated patch by patch and shrunk.

For a patch's frames Y (frame, pixel), scaled to unit variance, shrinking the covariance towards its
diagonal gives C ∝ YᵀY + λI. The whitened frames are λ Y (YᵀY + λI)⁻¹ = λ (YYᵀ + λI)⁻¹ Y: the pixel
covariance or the frame covariance will do, and the smaller is used.

A patch is 3 x 3 blocks of pixels together with their mirror image through the star, where speckles
from phase errors repeat and a planet does not. Each patch filters its middle, under a bilinear
window, and the windows of all patches add up to one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psfcli.arrays import Array, Index, Mask, pieces, ratio
from psfcli.covariance.inverses import solve_subsets
from psfcli.covariance.regions import sliding_products
from psfcli.runtime.context import Context

_VALUES_AT_ONCE = 1 << 20
_NEIGHBOURS = 24  # frames whose left-out sets are solved together
_SHRINKAGE_FACTOR = 0.5  # of the estimate that is best for the covariance itself, not its inverse
_SHRINKAGE_RANGE = 1e-4, 0.999


@dataclass(frozen=True, eq=False)
class Statistics:
    """Which frames the covariance is learnt from. By default all, the target among them.

    `library` frames alone may be chosen; or `allowed(radius)` gives a mask (frame, frame) of those
    that each may use; or `stored(pixels)` gives a correlation matrix from `count` other frames.
    """

    count: int
    library: slice | None = None
    allowed: Callable[[float], Mask] | None = None
    stored: Callable[[Index], Array] | None = None


def shrinkage_ridge(products: Array, frames: int, pixels: Array) -> Array:
    """λ for each of a batch of patches, from either YᵀY or YYᵀ.

    The share ρ given to the diagonal is the oracle-approximating estimate of Chen et al. (2010),
    in the form that Flasseur et al. (2018) use.
    """
    trace = np.trace(products, axis1=1, axis2=2)
    squares = ratio(np.einsum("nij,nij->n", products, products) * pixels**2, trace**2, 0)
    share = ratio(squares + pixels**2 - 2 * pixels, (frames + 1) * (squares - pixels), np.inf)
    share = np.clip(_SHRINKAGE_FACTOR * share, *_SHRINKAGE_RANGE)
    return np.where(trace > 0, share / (1 - share) * ratio(trace, pixels, 1), 1)


def _flat(patches: Array, dtype: type = np.float64) -> Array:
    """(node, y, x, 2, frame) as (node, pixel, frame)."""
    return np.ascontiguousarray(patches, dtype).reshape(len(patches), -1, patches.shape[-1])


class PatchFilter:
    """For square images with the star in the middle, at one block `side`.

    `usable` marks the pixels that hold data, and `wanted` those whose result is needed.
    """

    def __init__(self, usable: Mask, wanted: Mask, side: int, statistics: Statistics) -> None:
        self._side, self._statistics = side, statistics
        self._nodes = -(-len(usable) // side) | 1
        before = ((self._nodes + 2) * side - len(usable)) // 2
        self._inside = slice(before, before + len(usable))
        distance = np.abs(np.arange(3 * side) - (3 * side - 1) / 2) / side
        self._middle = slice(int(np.argmax(distance < 1)), 3 * side - int(np.argmax(distance < 1)))
        self._window = np.outer(*[1 - distance[self._middle]] * 2)
        within = np.arange(18 * side**2).reshape(3 * side, 3 * side, 2)
        self._columns = within[self._middle, self._middle].ravel()
        numbers = np.where(usable, np.arange(usable.size).reshape(usable.shape) + 1, 0)
        self._numbers = self._folded(numbers[None])
        self._stored_filters: dict[tuple[int, int], Array] = {}
        needed = self._folded(wanted[None])
        self._jobs = [
            (row, np.flatnonzero(self._middles(needed, row).any(axis=(1, 2, 3, 4))))
            for row in range(self._nodes // 2 + 1)
        ]

    def _folded(self, images: Array) -> Array:
        """(y, x, 2, frame): the lower half of the padded images, and of their mirror images."""
        length = (self._nodes + 2) * self._side
        padded = np.zeros((length, length, len(images)), images.dtype)
        padded[self._inside, self._inside] = np.moveaxis(images, 0, -1)
        half = (self._nodes // 2 + 3) * self._side
        return np.stack([padded[:half], padded[::-1, ::-1][:half]], axis=2)

    def _patches(self, folded: Array, row: int, width: int = 3) -> Array:
        """A view (node, y, x, 2, frame) of a row's patches, `width` blocks wide."""
        band = folded[row * self._side : (row + 3) * self._side]
        windows = sliding_window_view(band, width * self._side, axis=1, writeable=True)
        return windows[:, :: self._side].transpose(1, 0, 4, 2, 3)

    def _middles(self, folded: Array, row: int) -> Array:
        return self._patches(folded, row)[:, self._middle, self._middle]

    def apply(self, frames: Array, context: Context) -> Array:
        """The whitened frames (frame, y, x)."""
        folded = self._folded(frames)
        result = np.zeros_like(folded)
        together = _VALUES_AT_ONCE // (len(frames) * 18 * self._side**2)

        def one_row(job: tuple[int, Index]) -> None:
            row, active = job
            middles = self._middles(result, row)
            # The middle row of patches is its own mirror image, and would count twice.
            window = self._window[:, :, None, None] / (2 if row == self._nodes // 2 else 1)
            with context.stage("whitening"):
                for batch in pieces(len(active), together):
                    whitened = self._whitened(folded, row, active[batch]).reshape(
                        -1, *middles.shape[1:]
                    )
                    for node, values in zip(
                        active[batch], (whitened * window).astype(result.dtype)
                    ):
                        middles[node] += values

        # Alternate rows do not overlap, so each set can be written side by side.
        context.pool.map(one_row, self._jobs[::2])
        context.pool.map(one_row, self._jobs[1::2])
        whole = np.zeros((result.shape[1], result.shape[1], len(frames)), frames.dtype)
        whole[: len(result)] = result[:, :, 0]
        whole[::-1, ::-1][: len(result)] += result[:, :, 1]
        return np.ascontiguousarray(np.moveaxis(whole[self._inside, self._inside], -1, 0))

    def _whitened(self, folded: Array, row: int, nodes: Index) -> Array:
        """(node, pixel of the middle, frame)."""
        statistics, used = self._statistics, self._statistics.library or slice(None)
        numbers = _flat(self._patches(self._numbers, row)[nodes], np.intp)[:, :, 0]
        pixels = np.count_nonzero(numbers, axis=1)
        if statistics.stored:
            values = _flat(self._patches(folded, row)[nodes], np.float32)
            return np.array(
                [self._stored_filter(row, *each).T @ v for v, *each in zip(values, nodes, numbers)]
            )
        if numbers.shape[1] < statistics.count and not statistics.allowed:
            values = _flat(self._patches(folded, row)[nodes])
            products = values[:, :, used] @ values[:, :, used].swapaxes(1, 2)
            return self._pixel_filter(products, pixels).swapaxes(1, 2) @ values

        strips = _flat(self._patches(folded, row, 1)[nodes[0] : nodes[-1] + 3])
        products = sliding_products(strips.swapaxes(1, 2), 3)[nodes - nodes[0]]
        middle = _flat(self._middles(folded, row)[nodes])
        ridge = shrinkage_ridge(products[:, used, used], statistics.count, pixels)[:, None, None]
        matrix = products[:, used, used] + ridge * np.eye(len(products[0, used]))
        if statistics.library:
            return middle - middle[:, :, used] @ np.linalg.solve(matrix, products[:, used])
        if statistics.allowed is None:
            return middle @ (ridge * np.linalg.inv(matrix))
        for number, node in enumerate(nodes):
            radius = self._side * np.hypot(row - self._nodes // 2, node - self._nodes // 2)
            allowed = statistics.allowed(float(radius))
            groups = pieces(len(allowed), _NEIGHBOURS)
            weights = [
                solve_subsets(matrix[number], allowed[g], products[number, g]) for g in groups
            ]
            middle[number] -= middle[number] @ np.vstack(weights).T
            middle[number] *= allowed.any(axis=1)
        return middle

    def _pixel_filter(self, products: Array, pixels: Array) -> Array:
        """λ (YᵀY + λI)⁻¹, in the columns of the patch's middle."""
        ridge = shrinkage_ridge(products, self._statistics.count, pixels)[:, None, None]
        identity = np.eye(products.shape[1])
        return np.linalg.solve(products + ridge * identity, ridge * identity[:, self._columns])

    def _stored_filter(self, row: int, node: int, numbers: Index) -> Array:
        if (row, node) not in self._stored_filters:
            assert self._statistics.stored
            correlation = self._statistics.stored(numbers - 1) * np.outer(numbers > 0, numbers > 0)
            pixels = np.array([np.count_nonzero(numbers)])
            self._stored_filters[row, node] = self._pixel_filter(correlation[None], pixels)[
                0
            ].astype(np.float32)
        return self._stored_filters[row, node]
