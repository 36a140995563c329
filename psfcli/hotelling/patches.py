"""The patches in which the speckles' covariance is learnt, after PACO (Flasseur et al. 2018).

A patch is 3 x 3 blocks of pixels together with their mirror image through the star, where speckles
from phase errors repeat and a planet does not. Each patch whitens its middle, under a bilinear
window, and the windows of all patches add up to one. Patches are named by the row and column of
their middle block, and only the rows up to the star's are needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psfcli.arrays import Array, Index, Mask, divide_up, equal_rows, pieces
from psfcli.backend.whitening import (
    BLOCKS,
    MATRICES,
    PatchRow,
    add_middles,
    frame_products,
    shrunk,
    standardised,
    whiten_patches,
    whitening_matrices,
)
from psfcli.covariance.inverses import NEIGHBOURS, solve_subsets
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import in_order_where_they_meet

# Rows of costly patches are cut up, to fill many threads. Each cut repeats two strips' products.
_WORK_OF_RUN = 10**9  # multiplications
_SHORTEST_RUN = 8  # patches


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingFrames:
    """The `count` frames that the covariance is learnt from: by default all, the target among them.

    At most one of the others is given.
    first: only the frames from this one on are used.
    allowed: from a radius to a mask (frame, frame) of those that each may use.
    stored: from flat pixels (n,) to their correlation matrix (n, n) in other frames.
    """

    count: int
    first: int = 0
    allowed: Callable[[float], Mask] | None = None
    stored: Callable[[Index], Array] | None = None

    @property
    def are_shared(self) -> bool:
        """Whether all targets have the same, among the frames that are whitened."""
        return self.stored is None and self.allowed is None


class _Run(NamedTuple):
    """Neighbouring `patches` of one `size`, from a `row` and `column` on."""

    size: "Patches"
    patches: PatchRow
    row: int
    column: int
    turn: int


def whiten(
    sizes: Sequence["Patches"],
    series: Array,
    out: Array,
    context: Context,
    *,
    spread: Array,
    wanted: Mask,
) -> None:
    """Add the whitened float32 `series` (pixel, frame) to `out`, at the `wanted` pixels (y, x).

    Their covariance is that of the frames over their `spread` (y, x). Nothing may be NaN.
    """
    frames = series.shape[1]
    # Where nothing varies, nothing is learnt or left.
    spread = np.maximum(spread, np.finfo(np.float32).tiny, dtype=np.float32).ravel()

    def whiten_run(run: _Run) -> None:
        run.size.whiten(run, series, out, spread=spread, wanted=wanted.ravel())

    with context.stage("whitening"):
        if context.device and sizes[0].training.are_shared:
            for run in [run for size in sizes for run in size.joined_runs(wanted)]:
                whiten_run(run)
            return
        # The largest go first, so that the threads finish together.
        runs = [run for size in reversed(sizes) for run in size.runs(wanted, frames=frames)]
        middles = [run.patches.pixels[:, run.patches.middle] for run in runs]
        largest = max((run.patches.patch_size for run in runs), default=0)
        written = [pixels[pixels >= 0] for pixels in middles]
        in_order_where_they_meet(whiten_run, runs, written, size=MATRICES * 8 * frames * largest)


class Patches:
    """Of square images with the star in the middle, in blocks `side` pixels wide.

    `usable` (y, x) marks the pixels that hold data. What they whiten is multiplied by their `share`
    in a mean over several sizes.
    """

    def __init__(
        self, usable: Mask, side: int, training: TrainingFrames, *, share: float = 1
    ) -> None:
        self._side = side
        self.training = training
        across = divide_up(len(usable), side)
        if across % 2 == 0:
            across += 1  # so that the star is in the middle of a block
        self._star_row = across // 2
        padding = (across + BLOCKS - 1) * side - len(usable)
        self._padding = (padding // 2, padding - padding // 2)
        numbers = np.where(usable, np.arange(usable.size).reshape(usable.shape), -1)
        self._numbers = np.pad(numbers, self._padding, constant_values=-1)

        width = BLOCKS * side
        self._size = 2 * width**2
        taper = (1 - np.abs(np.arange(width) - (width - 1) / 2) / side).clip(0)
        self._under_window = taper > 0
        square = np.outer(taper, taper)
        weights = self._strips(square, square).ravel()
        self._middle = np.flatnonzero(weights)
        self._window = share * weights[self._middle]
        self._stored_matrices: dict[tuple[int, int], Array] = {}

    def runs(self, wanted: Mask, *, frames: int = 1) -> list[_Run]:
        """Of the patches that hold the `wanted` pixels (y, x); shorter ones for many `frames`.

        Alternate rows do not overlap, and nor do alternate parts of a row, so these come together.
        """
        needed = self._needed(wanted)
        work = frames * self._size * min(frames, self._size)
        longest = max(_SHORTEST_RUN, _WORK_OF_RUN // work)
        runs = []
        for row in np.flatnonzero(needed[: self._star_row + 1].any(axis=1))[::-1].tolist():
            patches = self._row(row)
            edges = np.flatnonzero(np.diff(needed[row], prepend=False, append=False)).tolist()
            for start, stop in zip(edges[::2], edges[1::2]):
                length = divide_up(stop - start, divide_up(stop - start, longest))
                for number, some in enumerate(pieces(stop - start, length)):
                    part = patches.part(slice(start + some.start, start + some.stop))
                    turn = 2 * ((self._star_row - row) % 2) + number % 2
                    runs.append(_Run(self, part, row, start + some.start, turn))
        return sorted(runs, key=lambda run: run.turn)

    def joined_runs(self, wanted: Mask) -> list[_Run]:
        """The same in as few as can be, for a GPU. The star's row has a window of its own."""
        runs = self.runs(wanted)
        kinds = equal_rows(np.array([(run.row == self._star_row, run.turn) for run in runs]))
        return [
            runs[own[0]]._replace(patches=PatchRow.joined([runs[each].patches for each in own]))
            for own in kinds
        ]

    def whiten(self, run: _Run, series: Array, out: Array, *, spread: Array, wanted: Mask) -> None:
        """As the module's `whiten`, for one of its `runs`; but `spread` and `wanted` are flat."""
        training = self.training
        if training.are_shared:
            first, count = training.first, training.count
            # Indexing lets a scratch file give back its pages.
            whiten_patches(
                series[:],
                run.patches,
                out[:],
                spread=spread,
                wanted=wanted,
                first=first,
                count=count,
            )
            return
        whitened = self._by_stored_covariance if training.stored else self._with_exclusion
        for some in run.patches.batches(series.shape[1]):
            batch = run.patches.part(some)
            values = whitened(series, spread, batch, run.row, run.column + some.start)
            add_middles(values, batch, out, spread=spread, wanted=wanted)

    def _with_exclusion(
        self, series: Array, spread: Array, patches: PatchRow, row: int, first_column: int
    ) -> Array:
        """The whitened middles (patch, pixel, frame), when each frame has its own training set."""
        assert self.training.allowed
        middles = standardised(series, spread, patches.pixels[:, patches.middle])
        products = frame_products(standardised(series, spread, patches.strips), patches)
        covariances, _ = shrunk(products, patches, count=self.training.count)
        for patch, middle in enumerate(middles):
            blocks = np.hypot(row - self._star_row, first_column + patch - self._star_row)
            allowed = self.training.allowed(float(self._side * blocks))
            weights = [
                solve_subsets(covariances[patch], allowed[frames], products[patch, frames])
                for frames in pieces(len(allowed), NEIGHBOURS)
            ]
            middle -= middle @ np.vstack(weights).T
            middle *= allowed.any(axis=1)  # a frame with nothing to learn from says nothing
        return middles

    def _by_stored_covariance(
        self, series: Array, spread: Array, patches: PatchRow, row: int, first_column: int
    ) -> Array:
        """Likewise. The matrices do not depend on the frames, so each is made once."""
        assert self.training.stored
        whitened = []
        for patch, pixels in enumerate(patches.pixels):
            place = (row, first_column + patch)
            if place not in self._stored_matrices:
                correlation = self.training.stored(pixels) * np.outer(pixels >= 0, pixels >= 0)
                own = patches.part(slice(patch, patch + 1))
                (matrix,) = whitening_matrices(correlation[None], own, count=self.training.count)
                self._stored_matrices[place] = matrix.astype(np.float32)
            whitened.append(self._stored_matrices[place] @ standardised(series, spread, pixels))
        return np.array(whitened)

    def _needed(self, wanted: Mask) -> Mask:
        """(row, column): the patches whose windows hold one of the `wanted` (y, x) pixels."""
        held = np.pad(wanted, self._padding) & (self._numbers >= 0)
        held |= held[::-1, ::-1]
        width = BLOCKS * self._side
        for _ in range(held.ndim):  # a window is a square, so each axis is taken in turn
            windows = sliding_window_view(held, width, axis=0)[:: self._side]
            held = np.transpose(windows[..., self._under_window].any(axis=-1))
        return held

    def _row(self, row: int) -> PatchRow:
        band = slice(row * self._side, (row + BLOCKS) * self._side)
        strips = self._strips(self._numbers[band], self._numbers[::-1, ::-1][band])
        # The star's row is its own mirror image, and would count twice.
        window = self._window / (2 if row == self._star_row else 1)
        return PatchRow.run(strips, self._middle, window)

    def _strips(self, band: Array, mirrored: Array) -> Array:
        """(strip, pixel): the columns of blocks in a band (y, x) and in its mirror image."""
        blocks = np.array([band, mirrored]).reshape(2, len(band), -1, self._side)
        return np.ascontiguousarray(np.moveaxis(blocks, 2, 0)).reshape(blocks.shape[2], -1)
