"""Get a zone ready for its targets the cheapest way: from an earlier run, blocks or scratch."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from psfcli.covariance.moments import Moments
from psfcli.covariance.regions import PixelBlocks, RegionCache
from psfcli.geometry.references import ReferenceRule
from psfcli.geometry.zones import Zone
from psfcli.runtime.context import Context
from psfcli.subtraction.masking import Masks
from psfcli.subtraction.methods.base import Method, Solver
from psfcli.subtraction.stack import Stack
from psfcli.subtraction.updates import CovarianceUpdates
from psfcli.subtraction.zone import ZoneFrames

_LEAST_OVERLAP = 1.35  # below this, adding up the blocks costs about what sharing them saves
_COPIES_OF_VALUES = 2  # one to subtract from, and perhaps one to fit on


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """How to subtract: by which method, in which zones, from which references."""

    method: Method
    zones: list[Zone]
    rule: ReferenceRule
    masks: Masks = field(default_factory=Masks)

    @property
    def is_aligned(self) -> bool:
        """Whether all channels are magnified to one, and fitted together."""
        return self.method.aligns_channels and "sdi" in self.rule.modes


class PreparedZone(NamedTuple):
    """`solver` is None if no frame can be a reference there."""

    frames: ZoneFrames
    solver: Solver | None


def solver_bytes(plan: Plan, frames: int) -> int:
    """The memory of the largest zone's matrices, for a stack of so many frames."""
    return 8 * max(plan.method.values_held(frames, len(zone.fit_pixels)) for zone in plan.zones)


class ZonePreparer:
    """Threads may share one. `cache` carries covariances between runs on one observation.

    `updates` carries them between observations that differ in some pixels.
    """

    def __init__(
        self,
        plan: Plan,
        context: Context,
        *,
        cache: RegionCache | None,
        updates: CovarianceUpdates | None,
    ) -> None:
        self._plan = plan
        self._context = context
        moments_suffice = not (plan.method.needs_pixels or plan.masks)
        self._cache = cache if moments_suffice else None
        self._updates = updates if moments_suffice else None
        self._regions = [zone.fit_pixels for zone in plan.zones]
        zones_of_pixel = np.bincount(np.concatenate(self._regions))
        overlap = zones_of_pixel.sum() / np.count_nonzero(zones_of_pixel)
        self._use_blocks = moments_suffice and overlap > _LEAST_OVERLAP
        self._blocks: dict[Stack, PixelBlocks | None] = {}
        self._lock = threading.Lock()

    def prepared(self, stack: Stack, number: int) -> PreparedZone:
        """Zone `number` of the plan. A sweep over the exclusion prepares each zone once."""
        if self._cache is None:
            return self._prepare(stack, number)
        plan = self._plan
        region = self._regions[number]
        zone = (region.tobytes(), len(plan.zones[number].pixels))
        return self._cache.once(
            key=(stack.key, zone, plan.method, plan.rule.modes),
            size=_COPIES_OF_VALUES * 8 * len(stack) * len(region) + solver_bytes(plan, len(stack)),
            make=lambda: self._prepare(stack, number),
        )

    def _prepare(self, stack: Stack, number: int) -> PreparedZone:
        plan = self._plan
        with self._context.stage("covariance"):
            known = self._known_moments(stack, number)
        frames = ZoneFrames(
            stack,
            plan.zones[number],
            self._context,
            masks=plan.masks,
            zero_mean=plan.method.zero_mean,
            known=known,
        )
        if self._cache is not None and frames.complete:
            self._cache.keep(stack.key, self._regions[number], frames.moments())
        offered = plan.rule.offered(stack.labels()) & frames.references
        if not offered.any():
            return PreparedZone(frames, None)
        with self._context.stage("solving"):
            return PreparedZone(frames, plan.method.prepare(frames, offered))

    def _known_moments(self, stack: Stack, number: int) -> Moments | None:
        if self._updates is not None:
            return self._updates.moments(stack, self._regions[number])
        if self._cache is not None:
            moments = self._cache.derive(stack.key, self._regions[number], stack.read)
            if moments is not None:
                return moments
        if self._use_blocks and (blocks := self._blocks_of(stack)):
            return blocks.moments(number)
        return None

    def _blocks_of(self, stack: Stack) -> PixelBlocks | None:
        """None if their matrices would not fit in memory beside the rest."""
        with self._lock:
            if stack not in self._blocks:
                blocks = PixelBlocks(self._regions, stack.read, len(stack))
                size = 8 * len(stack) ** 2 * blocks.most_held()
                self._blocks[stack] = blocks if self._context.workspace.at_once(size) > 1 else None
            return self._blocks[stack]
