"""Frame covariances of overlapping pixel regions, with each pixel's products formed once."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from psfcli.arrays import Array, Index, pieces
from psfcli.covariance.moments import Moments

# From flat pixel indices to their values (frame, pixel).
PixelReader: TypeAlias = Callable[[Index], Array]

_VALUES_AT_ONCE = 2**21  # a float64 copy of them is 16 MB


def pixel_moments(read: PixelReader, pixels: Index, frames: int) -> Moments | None:
    """From scratch, with the pixels as samples; None if a frame lacks one of them."""
    total = None
    for piece in pieces(len(pixels), _VALUES_AT_ONCE // frames):
        values = read(pixels[piece])
        if not np.isfinite(values).all():
            return None
        part = Moments.of(values.T)
        total = part if total is None else total.union(part)
    return total or Moments.empty(frames)


class PixelBlocks:
    """Cuts regions into the blocks of pixels that belong to the same ones, and unites those.

    A block is formed when a region first needs it and forgotten after the last. Threads may share
    one instance.
    """

    def __init__(self, regions: Sequence[Index], read: PixelReader, frames: int) -> None:
        self._read = read
        self._frames = frames
        # Each region in turn splits the blocks that it cuts: its part of each gets a new label.
        labels = np.zeros(max(region.max() for region in regions) + 1, np.intp)
        for region in regions:
            _, parts = np.unique(labels[region], return_inverse=True)
            labels[region] = labels.max() + 1 + parts
        self._blocks_of_region = [np.flatnonzero(np.bincount(labels[region])) for region in regions]
        self._labels = labels
        self._users = Counter(int(block) for blocks in self._blocks_of_region for block in blocks)
        self._locks = {block: threading.Lock() for block in self._users}
        self._formed: dict[int, Moments | None] = {}

    def most_held(self) -> int:
        """The most blocks in memory at once, if the regions are asked for in order."""
        left = self._users.copy()
        most = 0
        held: set[int] = set()
        for blocks in self._blocks_of_region:
            held.update(blocks.tolist())
            most = max(most, len(held))
            left.subtract(blocks.tolist())
            held = {block for block in held if left[block]}
        return most

    def moments(self, region: int) -> Moments | None:
        """Of region number `region`; None if a frame lacks one of its pixels."""
        blocks = [self._take(int(block)) for block in self._blocks_of_region[region]]
        found = [block for block in blocks if block is not None]
        if len(found) < len(blocks):
            return None
        return found[0].union(*found[1:])

    def _take(self, block: int) -> Moments | None:
        with self._locks[block]:
            if block not in self._formed:
                pixels = np.flatnonzero(self._labels == block)
                self._formed[block] = pixel_moments(self._read, pixels, self._frames)
            self._users[block] -= 1
            return self._formed[block] if self._users[block] > 0 else self._formed.pop(block)


class RegionCache:
    """Keeps what a run builds on its zones' covariances for the next, up to `capacity` bytes.

    A sweep over the exclusion then prepares each zone once. Threads may share one.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._room = capacity
        self._made: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def once(self, *, key: Hashable, size: int, make: Callable[[], Any]) -> Any:
        """`make()`, kept if its `size` in bytes fits."""
        if key in self._made:
            return self._made[key]
        made = make()
        with self._lock:
            if size <= self._room:
                self._room -= size
                self._made[key] = made
        return made
