"""The one loop over stacks, zones and targets that every method and mode shares."""

import functools
import itertools
import threading
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Index, Mask, pieces, ratio
from psfcli.backend.truncated import FEW_REFERENCES
from psfcli.covariance.regions import PixelBlocks, RegionCache
from psfcli.geometry.references import FrameLabels, ReferenceRule
from psfcli.geometry.zones import Zone
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import ScratchArray
from psfcli.subtraction.combine import reserve_for_combining
from psfcli.subtraction.method import Method, Solver
from psfcli.subtraction.rescaling import Alignment
from psfcli.subtraction.stack import Masks, Stack, make_stacks
from psfcli.subtraction.zone import VALUES_AT_ONCE, WORKING_BYTES, ZoneFrames

BLANK = -1  # the reference count of a target that has no data in a zone

_TARGETS_AT_ONCE = 48  # three Lanczos runs, or two sets of LOCI's neighbours
_FEW_OUTPUTS = 4  # with fewer, more targets go together, so that the matrix product stays large
_BYTES_WRITTEN_AT_ONCE = 64 * 2**20  # of the residual cube, which may be a scratch file
_ANNULI_REMEMBERED = 2  # threads work on neighbouring zones, which may straddle two
_STACKS_REMEMBERED = 3  # likewise
_CACHES_AT_ONCE = 8  # those of trials that run side by side, and as much for their frames
_LIGHT_ZONES = 7  # at once on a GPU, if their solves are short; more only contend for the GIL
_MOST_TARGETS = 768  # of a block of long runs, which bounds its memory
_PAIRS_AT_ONCE = 2**16  # of a target and a frame; their angles then stay in the cache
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
        """Whether all channels are rescaled to one, and fitted together."""
        return self.method.aligns_channels and "sdi" in self.rule.modes


@dataclass(frozen=True, eq=False)
class Residuals:
    """What subtraction leaves of the zones.

    values: float32 (output, time, wavelength, pixel), with the zones' pixels in turn.
    references: (time, wavelength, zone), how many each target used; or BLANK.
    too_sparse: how often a frame had too few of a zone's pixels to be a reference there.
    """

    values: Array
    zones: list[Zone]
    references: Array
    too_sparse: int

    @property
    def pixels(self) -> Index:
        """The flat index in the frame of each place along the last axis of `values`."""
        return np.concatenate([zone.pixels for zone in self.zones])


def subtract(
    observation: Observation, plan: Plan, context: Context, *, cache: RegionCache | None = None
) -> Residuals:
    """Model and subtract the starlight. A `cache` carries prepared zones from run to run."""
    if not plan.is_aligned:
        stacks = make_stacks(observation, plan.rule.modes, context)
        return _subtract_stacks(stacks, plan, context, cache=cache)

    alignment = Alignment(observation, plan.zones)
    stacks = alignment.stacks(plan.rule.modes, context)
    inside = _subtract_stacks(stacks, replace(plan, zones=alignment.zones), context)
    rim = _subtract_stacks(stacks, replace(plan, zones=[alignment.rim]), context.quiet())
    if rim.references.max() <= max(plan.method.components) < inside.references.max():
        context.warn(
            "towards --outer so few channels overlap that the components would subtract everything "
            "from the shorter ones, which are NaN there; give fewer, or a smaller --outer"
        )
    values = alignment.shrunk(inside.values, rim.values, context)
    return replace(inside, values=values, zones=plan.zones)


def _subtract_stacks(
    stacks: list[Stack], plan: Plan, context: Context, *, cache: RegionCache | None = None
) -> Residuals:
    observation = stacks[0].observation
    frames = max(len(stack) for stack in stacks)
    context.workspace.require(
        _solver_bytes(plan, frames),
        purpose=f"the covariance of {frames} frames",
        remedy="Bin or split the sequence, give more --annuli, give klip --share-references",
    )
    most_tasks = context.workspace.at_once(_solver_bytes(plan, frames) + WORKING_BYTES)
    preparer = _ZonePreparer(plan, context, cache=cache, frames=frames)
    most_zones = most_tasks
    if device := context.device:
        device.require(_solver_bytes(plan, frames), purpose=f"the covariance of {frames} frames")
        if preparer.on_device:
            most_zones = min(most_zones, device.at_once(_zone_bytes(plan, frames)))
        if min(plan.rule.max_refs or frames, frames) <= FEW_REFERENCES:
            most_zones = min(most_zones, _LIGHT_ZONES)
    together = _TARGETS_AT_ONCE * max(1, _FEW_OUTPUTS // plan.method.outputs)

    edges = np.cumsum([0, *(len(zone.pixels) for zone in plan.zones)])
    frame_axes = (observation.exposures, observation.channels)
    shape = (plan.method.outputs, *frame_axes, int(edges[-1]))
    values = context.workspace.empty(shape, leaving=reserve_for_combining(shape, context))
    references = np.zeros((*frame_axes, len(plan.zones)), np.int32)
    advance = context.counter("Subtracting", references.size)

    @functools.lru_cache(maxsize=_ANNULI_REMEMBERED)
    def blocks_of(stack: Stack, radius: float) -> list[_TargetBlock]:
        """The sectors of an annulus share these."""
        return _target_blocks(stack, plan.rule, radius=radius, together=together)

    def subtract_zone(job: tuple[Stack, int]) -> int:
        stack, number = job
        prepared = preparer.prepared(stack, number)
        out = stack.own_part(values)[..., edges[number] : edges[number + 1]]
        counts = stack.own_part(references[None])[0, :, number]

        def subtract_block(block: _TargetBlock) -> None:
            with context.stage("choosing references"):
                allowed = block.references(prepared.frames)
            counts[block.targets] = _subtract_targets(
                plan.method, prepared, block.targets, allowed, out, context
            )
            advance(len(block.targets))

        blocks = blocks_of(stack, plan.zones[number].radius)
        context.pool.map(subtract_block, blocks, most=most_tasks)
        return int(np.count_nonzero(prepared.frames.targets & ~prepared.frames.references))

    # The outer zones are the largest, and go first so that the threads finish together.
    jobs = [(stack, number) for stack in stacks for number in reversed(range(len(plan.zones)))]
    too_sparse = sum(context.pool.map(subtract_zone, jobs, most=most_zones))
    return Residuals(values, plan.zones, references, too_sparse)


def _subtract_targets(
    method: Method,
    prepared: "_PreparedZone",
    targets: Index,
    allowed: Mask,
    out: Array,
    context: Context,
) -> Array:
    """Write residuals to `out` (output, frame, pixel), and return the targets' reference counts."""
    zone, solver = prepared
    counts = np.where(zone.targets[targets], allowed.sum(axis=1), BLANK)
    solvable = counts > 0
    for target in targets[~solvable]:
        out[:, target] = np.nan
    if solver is None or not solvable.any():
        return counts

    targets = targets[solvable]
    allowed = allowed[solvable]
    # What is left of those is rounding, and would pass for a very deep image.
    erased = method.erases(counts[solvable], zone.count)
    with context.stage("solving"):
        blocks = solver(targets, allowed)
    with context.stage("applying"):
        start = 0
        for residuals in blocks:
            residuals[erased] = np.nan
            if np.isnan(residuals[..., 0]).any():
                context.warn(
                    "in some zones the fit has enough terms to subtract everything, so those "
                    "residuals are NaN; use fewer --annuli, --sectors or components"
                )
            zone.finish(residuals, start, targets, allowed)
            stop = start + residuals.shape[2]
            _store(residuals, targets, out[:, :, start:stop])
            start = stop
    return counts


def _store(residuals: Array, targets: Index, out: Array) -> None:
    if not isinstance(out, ScratchArray):
        out[:, targets] = residuals
        return
    for own_out, own_residuals in zip(out, residuals):
        for rows in pieces(len(targets), _BYTES_WRITTEN_AT_ONCE // own_out.strides[0]):
            own_out[targets[rows]] = own_residuals[rows]


def _solver_bytes(plan: Plan, frames: int) -> int:
    """The memory of the largest zone's matrices, for a stack of so many frames."""
    return 8 * max(plan.method.values_held(frames, len(zone.fit_pixels)) for zone in plan.zones)


def _zone_bytes(plan: Plan, frames: int) -> int:
    """Likewise that of its values, with the copies that are made as it is read."""
    pixels = max(len(zone.fit_pixels) for zone in plan.zones)
    return (
        8 * frames * pixels * _COPIES_OF_VALUES
        + 2 * WORKING_BYTES * min(frames * pixels, VALUES_AT_ONCE) // VALUES_AT_ONCE
    )


class _PreparedZone(NamedTuple):
    """`solver` is None if no frame can be a reference there."""

    frames: ZoneFrames
    solver: Solver | None


class _ZonePreparer:
    """Gets zones ready to be solved, or takes them from the `cache` of runs on one observation.

    Where margins overlap, covariances are united from those of blocks. Threads may share one.
    Zones of so many `frames` stay `on_device` if it has room, also for all that a cache may keep.
    """

    def __init__(
        self, plan: Plan, context: Context, *, cache: RegionCache | None, frames: int
    ) -> None:
        self._plan = plan
        self._context = context
        moments_suffice = not (plan.method.needs_pixels or plan.masks)
        self._cache = cache if moments_suffice else None
        self._regions = [zone.fit_pixels for zone in plan.zones]
        zones_of_pixel = np.bincount(np.concatenate(self._regions))
        overlap = zones_of_pixel.sum() / np.count_nonzero(zones_of_pixel)
        device = context.device
        self._use_blocks = moments_suffice and overlap > _LEAST_OVERLAP and not device
        self.on_device = bool(
            device
            and device.at_once(_zone_bytes(plan, frames))
            and device.keeps(_CACHES_AT_ONCE * self._cache.capacity if self._cache else 0)
        )
        self._blocks: dict[Stack, PixelBlocks | None] = {}
        self._edges = np.cumsum([0, *map(len, self._regions)]).tolist()
        self._read: dict[Stack, Array] = {}
        self._lock = threading.Lock()

    def prepared(self, stack: Stack, number: int) -> _PreparedZone:
        """Zone `number` of the plan."""
        if self._cache is None:
            return self._prepare(stack, number)
        plan = self._plan
        region = self._regions[number]
        zone = (region.tobytes(), len(plan.zones[number].pixels))
        return self._cache.once(
            key=(stack.key, zone, plan.method, plan.rule.modes, self._context.device is None),
            size=_COPIES_OF_VALUES * 8 * len(stack) * len(region) + _solver_bytes(plan, len(stack)),
            make=lambda: self._prepare(stack, number),
        )

    def _prepare(self, stack: Stack, number: int) -> _PreparedZone:
        plan = self._plan
        with self._context.stage("covariance"):
            blocks = self._blocks_of(stack) if self._use_blocks else None
            known = blocks.moments(number) if blocks else None
        frames = ZoneFrames(
            stack,
            plan.zones[number],
            self._context,
            masks=plan.masks,
            zero_mean=plan.method.zero_mean,
            known=known,
            values=self._read_ahead(stack, number),
            on_device=self.on_device,
        )
        eligible = plan.rule.eligible(stack.labels) & frames.references
        if not eligible.any():
            return _PreparedZone(frames, None)
        with self._context.stage("solving"):
            return _PreparedZone(frames, plan.method.prepare(frames, eligible))

    def _read_ahead(self, stack: Stack, number: int) -> Array | None:
        """A GPU rescales a zone in less time than it takes to ask, so it does them all at once."""
        device = self._context.device
        if not (device and self.on_device and stack.rescaler):
            return None
        if len(stack) * self._edges[-1] > device.values_at_once:
            return None
        with self._lock:
            if stack not in self._read:
                for earlier in list(self._read)[: 1 - _STACKS_REMEMBERED]:
                    del self._read[earlier]
                with device.turn, self._context.stage("rescaling"):
                    self._read[stack] = stack.read(np.concatenate(self._regions))
            return self._read[stack][:, self._edges[number] : self._edges[number + 1]]

    def _blocks_of(self, stack: Stack) -> PixelBlocks | None:
        """None if their matrices would not fit in memory beside the rest."""
        with self._lock:
            if stack not in self._blocks:
                blocks = PixelBlocks(self._regions, stack.read, len(stack))
                size = 8 * len(stack) ** 2 * blocks.most_held()
                self._blocks[stack] = blocks if self._context.workspace.at_once(size) > 1 else None
            return self._blocks[stack]


@dataclass(frozen=True, eq=False, kw_only=True)
class _TargetBlock:
    """Consecutive `targets` of a stack. A run of them that shares references begins at `starts`."""

    targets: Index
    starts: Index
    labels: FrameLabels
    rule: ReferenceRule
    radius: float

    def references(self, zone: ZoneFrames) -> Mask:
        """(target, frame), in one of the zones at this radius."""
        allowed = self._allowed_by_geometry & zone.references
        if self.rule.max_refs is not None and self.rule.max_refs < allowed.shape[1]:
            scale = ratio(np.ones(1), np.sqrt(zone.power), otherwise=0)
            likeness = zone.scatter.rows(self.targets) * scale
            if len(self.starts) < len(self.targets):
                weights = (scale * zone.targets)[self.targets, None]
                likeness = np.add.reduceat(likeness * weights, self.starts)
            allowed = self.rule.capped(allowed, likeness)
        return np.repeat(allowed, np.diff(self.starts, append=len(self.targets)), axis=0)

    @functools.cached_property
    def _allowed_by_geometry(self) -> Mask:
        """(run, frame): the frames that all of a run's targets allow."""
        some = pieces(len(self.targets), _PAIRS_AT_ONCE // len(self.labels.angle))
        allowed = [self.rule.allowed(self.labels, self.targets[rows], self.radius) for rows in some]
        by_target = np.concatenate(allowed)
        if len(self.starts) == len(self.targets):
            return by_target
        return np.array([run.all(axis=0) for run in np.split(by_target, self.starts[1:])])


def _target_blocks(
    stack: Stack, rule: ReferenceRule, *, radius: float, together: int
) -> list[_TargetBlock]:
    """The stack's own targets, in blocks of up to so many runs `together`."""
    labels = stack.labels
    targets = np.arange(stack.borrowed, stack.targets)
    starts = rule.runs(labels.angle[targets], radius)
    edges = np.append(starts, len(targets))
    first_runs = [0]
    for run in range(1, len(starts)):
        first = first_runs[-1]
        if run - first == together or edges[run + 1] - edges[first] > _MOST_TARGETS:
            first_runs.append(run)
    return [
        _TargetBlock(
            targets=targets[edges[first] : edges[stop]],
            starts=starts[first:stop] - starts[first],
            labels=labels,
            rule=rule,
            radius=radius,
        )
        for first, stop in itertools.pairwise([*first_runs, len(starts)])
    ]
