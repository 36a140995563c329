"""The one loop over stacks, zones and targets that every method and mode shares."""

import functools
import itertools
import threading
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, pieces
from psfcli.covariance.moments import Moments
from psfcli.covariance.regions import PixelBlocks, RegionCache
from psfcli.geometry.references import ReferenceRule
from psfcli.geometry.zones import Zone
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release
from psfcli.subtraction.method import Method, Solver
from psfcli.subtraction.stack import Stack, make_stacks
from psfcli.subtraction.zone import VALUES_AT_ONCE, ZoneFrames

_TARGETS_AT_ONCE = 48  # or up to four times that, so that few outputs still make a large product
_LEAST_OVERLAP = 1.35  # below this, adding up the blocks costs about what sharing them saves
_MATRICES = 4  # of (frame, frame) that a zone's solver holds at its peak


@dataclass(frozen=True, eq=False)
class Plan:
    method: Method
    zones: list[Zone]
    rule: ReferenceRule
    masks: tuple[tuple[float, float, float], ...] = ()
    direct: bool = False


@dataclass(frozen=True, eq=False)
class Residuals:
    """`values` is float32 (output, time, wavelength, pixel), with the zones' pixels in turn.

    `references` (time, wavelength, zone) counts the frames used: 0 where the target had none,
    -1 where it was blank. `sparse` counts the times that a frame had too few of a zone's pixels to
    be a reference there.
    """

    values: Array
    zones: list[Zone]
    references: Array
    sparse: int

    @property
    def pixels(self) -> Index:
        return np.concatenate([zone.pixels for zone in self.zones])


def subtract(
    observation: Observation, plan: Plan, context: Context, cache: RegionCache | None = None
) -> Residuals:
    """Model and subtract the starlight.

    `cache` carries covariances between runs on one observation.
    """
    stacks = list(make_stacks(observation, plan.rule.modes, context))
    frames = max(map(len, stacks))
    matrices = _MATRICES * 8 * frames**2
    context.workspace.require(
        matrices, f"the covariance of {frames} frames", "Bin or split the sequence"
    )
    edges = np.cumsum([0, *(len(zone.pixels) for zone in plan.zones)])
    shape = (observation.exposures, observation.channels)
    values = context.workspace.empty((plan.method.outputs, *shape, int(edges[-1])))
    counts = np.zeros((*shape, len(plan.zones)), np.int32)
    advance = context.counter("Subtracting", counts.size)
    source = _ZoneSource(plan, context, cache)
    together = _TARGETS_AT_ONCE * max(1, 4 // plan.method.outputs)

    @functools.lru_cache(maxsize=2 * len(pieces(frames, together)))  # two annuli's worth
    def allowed(stack: Stack, radius: float, start: int, stop: int) -> Mask:
        """The sectors of an annulus share this."""
        with context.stage("choosing references"):
            return plan.rule.allowed(stack.rows(), np.arange(start, stop), radius)

    def one_zone(job: tuple[Stack, int]) -> int:
        stack, number = job
        zone, (data, solve) = plan.zones[number], source.prepared(stack, number)
        out = values[:, stack.exposures, stack.channel, edges[number] : edges[number + 1]]
        used = counts[stack.exposures, stack.channel, number]

        def one_block(block: slice) -> None:
            targets = np.arange(block.start, block.stop)
            candidates = allowed(stack, zone.radius, block.start, block.stop)
            used[block] = _subtract_block(data, solve, plan.rule, targets, candidates, out, context)
            advance(block.stop - block.start)

        context.pool.map(one_block, pieces(stack.targets, together), most)
        return int(np.count_nonzero(data.targets & ~data.references))

    most = context.workspace.at_once(matrices + 32 * VALUES_AT_ONCE)
    jobs = itertools.product(stacks, reversed(range(len(plan.zones))))
    return Residuals(values, plan.zones, counts, sum(context.pool.map(one_zone, jobs, most)))


class _ZoneSource:
    """Gets a zone ready the cheapest way: from an earlier run, shared blocks or scratch."""

    def __init__(self, plan: Plan, context: Context, cache: RegionCache | None) -> None:
        self._plan, self._context = plan, context
        reusable = not (plan.direct or plan.masks)
        self._cache = cache if reusable else None
        regions = [zone.fit_pixels for zone in plan.zones]
        distinct = np.count_nonzero(np.bincount(np.concatenate(regions)))
        self._overlapping = reusable and sum(map(len, regions)) > _LEAST_OVERLAP * distinct
        self._blocks: dict[Stack, PixelBlocks | None] = {}
        self._lock = threading.Lock()

    def prepared(self, stack: Stack, number: int) -> tuple[ZoneFrames, Solver | None]:
        """Neither depends on the exclusion, so a sweep over that prepares each zone once."""
        plan, pixels = self._plan, self._plan.zones[number].fit_pixels

        def make() -> tuple[ZoneFrames, Solver | None]:
            data = self._frames(stack, number)
            with self._context.stage("solving"):
                return data, _solver(plan, data, plan.rule.offered(stack.rows()) & data.references)

        if self._cache is None:
            return make()
        zone = pixels.tobytes(), len(plan.zones[number].pixels)
        size = 8 * len(stack) * (2 * len(pixels) + _MATRICES * len(stack))
        return self._cache.once((stack.key, zone, plan.method, plan.rule.modes), size, make)

    def _frames(self, stack: Stack, number: int) -> ZoneFrames:
        plan, zone, known = self._plan, self._plan.zones[number], None
        with self._context.stage("covariance"):
            if self._cache is not None:
                known = self._cache.derive(stack.key, zone.fit_pixels, stack.read)
            if known is None and self._overlapping:
                known = self._from_blocks(stack, number)
        data = ZoneFrames(stack, zone, plan.masks, plan.method.zero_mean, self._context, known)
        if self._cache is not None and data.complete:
            self._cache.keep(stack.key, zone.fit_pixels, data.moments)
        return data

    def _from_blocks(self, stack: Stack, number: int) -> Moments | None:
        with self._lock:
            if stack not in self._blocks:
                made = PixelBlocks([z.fit_pixels for z in self._plan.zones], stack.read, len(stack))
                fits = self._context.workspace.at_once(8 * len(stack) ** 2 * made.most_held()) > 1
                self._blocks[stack] = made if fits else None
        blocks = self._blocks[stack]
        return None if blocks is None else blocks.moments(number)


def _solver(plan: Plan, data: ZoneFrames, offered: Mask) -> Solver | None:
    moments = data.moments
    if not offered.any():
        return None
    if plan.direct:
        return _from_scratch(plan.method, np.hstack(data.fit_values()), offered)
    if plan.method.zero_mean:
        return plan.method.prepare(moments.scatter, offered)
    products = moments.scatter + moments.count * np.outer(moments.mean, moments.mean)
    return plan.method.prepare(products, offered)


def _subtract_block(
    data: ZoneFrames,
    solve: Solver | None,
    rule: ReferenceRule,
    targets: Index,
    allowed: Mask,
    out: Array,
    context: Context,
) -> Array:
    """Write the targets' residuals to `out`, and return how many references each had."""
    scatter = data.moments.scatter
    with context.stage("choosing references"):
        allowed = rule.capped(allowed & data.references, scatter[targets], scatter.diagonal())
        counts = np.where(data.targets[targets], allowed.sum(axis=1), -1)
    for target in targets[counts <= 0]:
        out[:, target] = np.nan
        release(out)
    targets, allowed = targets[counts > 0], allowed[counts > 0]
    if solve and len(targets):
        with context.stage("solving"):
            coefficients = solve(targets, allowed)
        with context.stage("applying"):
            data.subtract(targets, allowed, coefficients, out)
    return counts


def _from_scratch(method: Method, values: Array, offered: Mask) -> Solver:
    largest = np.linalg.eigvalsh(values[offered] @ values[offered].T)[-1]

    def solve(targets: Index, allowed: Mask) -> Array:
        result = np.zeros((method.outputs, *allowed.shape))
        for row, (target, chosen) in enumerate(zip(targets, allowed)):
            result[:, row, chosen] = method.direct(values[chosen], values[target], largest)
        return result

    return solve
