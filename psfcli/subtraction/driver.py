"""The one loop over stacks, zones and targets that every method and mode shares."""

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

_TARGETS_AT_ONCE = 48
_LEAST_OVERLAP = 1.35  # below this, adding up the blocks costs more than sharing them saves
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
    source = _MomentSource(plan, context, cache)

    def one_zone(job: tuple[Stack, int]) -> int:
        stack, number = job
        data = source.frames(stack, number)
        out = values[:, stack.exposures, stack.channel, edges[number] : edges[number + 1]]
        used = counts[stack.exposures, stack.channel, number]
        solver = _ZoneSolver(stack, plan.zones[number], data, plan, context)

        def one_block(block: slice) -> None:
            used[block] = solver.subtract(np.arange(block.start, block.stop), out)
            advance(block.stop - block.start)

        context.pool.map(one_block, pieces(stack.targets, _TARGETS_AT_ONCE), most)
        return int(np.count_nonzero(data.targets & ~data.references))

    most = context.workspace.at_once(matrices + 32 * VALUES_AT_ONCE)
    jobs = itertools.product(stacks, reversed(range(len(plan.zones))))
    return Residuals(values, plan.zones, counts, sum(context.pool.map(one_zone, jobs, most)))


class _MomentSource:
    """Gets a zone's covariance the cheapest way: from an earlier run, shared blocks or scratch."""

    def __init__(self, plan: Plan, context: Context, cache: RegionCache | None) -> None:
        self._plan, self._context = plan, context
        reusable = not (plan.direct or plan.masks)
        self._cache = cache if reusable else None
        regions = [zone.fit_pixels for zone in plan.zones]
        distinct = np.count_nonzero(np.bincount(np.concatenate(regions)))
        self._overlapping = reusable and sum(map(len, regions)) > _LEAST_OVERLAP * distinct
        self._blocks: dict[Stack, PixelBlocks | None] = {}
        self._lock = threading.Lock()

    def frames(self, stack: Stack, number: int) -> ZoneFrames:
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


class _ZoneSolver:
    def __init__(
        self, stack: Stack, zone: Zone, data: ZoneFrames, plan: Plan, context: Context
    ) -> None:
        self._data, self._rule, self._context = data, plan.rule, context
        self._rows, self._radius = stack.rows(), zone.radius
        offered, moments = plan.rule.offered(self._rows) & data.references, data.moments
        if not offered.any():
            return
        with context.stage("solving"):
            if plan.direct:
                self._solve = _from_scratch(plan.method, np.hstack(data.fit_values()), offered)
            elif plan.method.zero_mean:
                self._solve = plan.method.prepare(moments.scatter, offered)
            else:
                products = moments.scatter + moments.count * np.outer(moments.mean, moments.mean)
                self._solve = plan.method.prepare(products, offered)

    def subtract(self, targets: Index, out: Array) -> Array:
        """Write the targets' residuals to `out`, and return how many references each had."""
        data, scatter = self._data, self._data.moments.scatter
        with self._context.stage("choosing references"):
            allowed = self._rule.allowed(self._rows, targets, self._radius) & data.references
            allowed = self._rule.capped(allowed, scatter[targets], scatter.diagonal())
            counts = np.where(data.targets[targets], allowed.sum(axis=1), -1)
        for target in targets[counts <= 0]:
            out[:, target] = np.nan
            release(out)
        targets, allowed = targets[counts > 0], allowed[counts > 0]
        if len(targets):
            with self._context.stage("solving"):
                coefficients = self._solve(targets, allowed)
            with self._context.stage("applying"):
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
