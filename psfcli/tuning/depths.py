"""How deep settings go on the same injected planets, and how well their differences are known.

A limit is the threshold times the noise over the throughput, as `contrast` has them. All settings
get the same planets, so most of the scatter cancels between them, and those that differ only in
their movement or their counts reduce one set of covariances.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from psfcli.arrays import Array, Index, Mask, finite_mean, finite_median, ratio
from psfcli.covariance.regions import RegionCache
from psfcli.detection.apertures import Measured
from psfcli.detection.false_alarms import student_threshold
from psfcli.errors import InputError
from psfcli.geometry.sky import GOLDEN_ANGLE
from psfcli.hotelling.search import SearchPlan
from psfcli.measurement.branches import RING_ANGLES, TRIALS_AT_ONCE, Experiment, trials_at_once
from psfcli.measurement.recovery import Injector, make_experiment
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import spread
from psfcli.settings.commands import ContrastSettings
from psfcli.settings.kinds import Planet
from psfcli.settings.shared import ReductionSettings, StarlightSettings

Method: TypeAlias = ReductionSettings | SearchPlan

SIGMA = ContrastSettings.default("sigma")
DEFINITION = ContrastSettings.default("snr")

_MAG_PER_LOG = 2.5 / np.log(10)
_APART = 2  # planets in one reduction are so many rings apart, and hardly disturb one another
_CACHE_SHARE = 0.15  # of the memory budget, among all the trials that are under way
_FRAME_COPIES = 4  # that a trial holds besides those of its outputs: with planets, and filtered


class Gain(NamedTuple):
    """In magnitudes, and positive if deeper, with a 1σ error."""

    mag: float
    error: float


class Depth(NamedTuple):
    """`mag` (radius,) is -2.5 log of the limit's flux, and NaN where there is none.

    `deviations` (branch, radius) are what each branch alone would add to that: by its planet's
    throughput, and by the noise in its sector of the ring.
    """

    mag: Array
    deviations: Array

    def gain(self, other: "Depth") -> Gain:
        """The mean over the radii where the `other` has a limit; NaN if this lacks one there."""
        known = np.isfinite(other.mag)
        if not known.any():
            return Gain(np.nan, np.nan)
        by_branch = (self.deviations - other.deviations)[:, known].mean(axis=1)
        error = by_branch.std(ddof=1) / np.sqrt(len(by_branch))
        return Gain(float((self.mag - other.mag)[known].mean()), float(error))

    def gains_by_radius(self, other: "Depth") -> tuple[Array, Array]:
        """The same, each (radius,)."""
        differences = self.deviations - other.deviations
        return self.mag - other.mag, differences.std(axis=0, ddof=1) / np.sqrt(len(differences))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rings:
    """Where settings are scored: the places at `radii` that are `clear` (radius, RING_ANGLES).

    Planets there have `fluxes` (radius,).
    """

    radii: Array
    clear: Mask
    fluxes: Array

    def at_limit(self, depth: Depth) -> "Rings":
        """With planets at those limits, where there are any."""
        limits = 10 ** (-0.4 * depth.mag)
        return replace(self, fluxes=np.where(np.isfinite(limits), limits, self.fluxes))

    def sectors(self, number: int, branches: int) -> list[Index]:
        """The clear places of one ring, in so many arcs of about equal length."""
        return np.array_split(np.flatnonzero(self.clear[number]), branches)

    def planets(self, branch: float, branches: int) -> list[Planet]:
        """One on each ring, along a spiral. Whole numbers of `branch` divide the circle evenly."""
        planets = []
        for number, (radius, flux) in enumerate(zip(self.radii, self.fluxes)):
            angles = RING_ANGLES[self.clear[number]]
            turn = (branch / branches + number * GOLDEN_ANGLE / 360) % 1
            planets.append(Planet(radius, angles[int(turn * len(angles))], flux))
        return planets


class Injections(NamedTuple):
    """So many planets on each ring. Another `offset`, from 0 to 1, puts them between those."""

    branches: int
    offset: float


@dataclass(frozen=True, eq=False, kw_only=True)
class _SharingInjector(Injector):
    """Keeps the last frames that it made, with up to `capacity` bytes of their covariances."""

    capacity: int
    _last: dict[Any, tuple[Observation, RegionCache]] = field(default_factory=dict)

    def frames(
        self,
        planets: Sequence[Planet],
        context: Context,
        *,
        kept: Observation,
        highpass: float | None,
    ) -> tuple[Observation, RegionCache | None]:
        """As an Injector's."""
        key = (tuple(planets), highpass)
        if key not in self._last:
            self._last.clear()
            frames, _ = super().frames(planets, context, kept=kept, highpass=highpass)
            self._last[key] = frames, RegionCache(self.capacity)
        return self._last[key]


class Scorer:
    """Measures the Depth of resolved settings. `method_of` gives what repeats their reduction."""

    def __init__(
        self,
        injector: Injector,
        rings: Rings,
        context: Context,
        *,
        method_of: Callable[[StarlightSettings], Method],
    ) -> None:
        self.rings = rings
        self._injector = injector
        self._context = context
        self._method_of = method_of

    def depths(
        self,
        candidates: Sequence[StarlightSettings],
        injections: Injections,
        *,
        label: str,
        earlier: Mapping[StarlightSettings, Depth] | None = None,
    ) -> list[Depth]:
        """One for each. Settings that the frames cannot meet have no limit anywhere.

        Throughput depends on flux. So with `earlier` depths, each gets planets at its own limit.
        """
        families: dict[StarlightSettings, list[StarlightSettings]] = {}
        methods: dict[StarlightSettings, Method] = {}
        for settings in candidates:
            with contextlib.suppress(InputError):
                methods[settings] = self._method_of(settings)
                families.setdefault(settings if earlier else _family(settings), []).append(settings)

        # One reduction serves every count, and the family's movements take turns at its zones.
        jobs = []
        for members in families.values():
            counts = tuple(sorted({count for each in members for count in _counts(each)}))
            shared = {each.movement: _with_counts(methods[each], counts) for each in members}
            rings = self.rings.at_limit(earlier[members[0]]) if earlier else self.rings
            jobs.append(_Job(counts, shared, rings))
        trial = functools.partial(_measure, self._injector, injections)
        advance = self._context.counter(label, len(jobs))
        results = spread(trial, jobs, self._context, most=self._at_once(jobs), advance=advance)

        radii = len(self.rings.radii)
        nothing = Depth(np.full(radii, np.nan), np.zeros((injections.branches, radii)))
        depths = dict.fromkeys(candidates, nothing)
        for members, job, result in zip(families.values(), jobs, results):
            for each in members:
                if by_output := result.get(each.movement):
                    own = [job.counts.index(count) for count in _counts(each)] or [0]
                    depths[each] = _deepest([by_output[output] for output in own])
        return [depths[each] for each in candidates]

    def _at_once(self, jobs: Sequence["_Job"]) -> int:
        outputs = max((len(job.counts) for job in jobs), default=0) or 1
        size = (_FRAME_COPIES + 2 * outputs) * self._injector.observation.cube.nbytes
        return trials_at_once(size, self._context)


class _Job(NamedTuple):
    """The `methods` of a family, by their movement. Each makes an image for all the `counts`."""

    counts: tuple[int, ...]
    methods: dict[float | None, Method]
    rings: Rings


def _counts(settings: StarlightSettings) -> tuple[int, ...]:
    return getattr(settings, "components", ())


def _with_counts(method: Any, counts: tuple[int, ...]) -> Any:
    return replace(method, components=counts) if counts else method


def _family(settings: StarlightSettings) -> StarlightSettings:
    """What is the same for settings that can share covariances."""
    if not isinstance(settings, ReductionSettings):
        return settings
    return _with_counts(replace(settings, movement=0), (1,) if _counts(settings) else ())


def _deepest(depths: Sequence[Depth]) -> Depth:
    """At each radius, as `contrast` takes the best of a product's counts."""
    mags = np.array([each.mag for each in depths])
    deviations = np.array([each.deviations for each in depths])
    best = np.nan_to_num(mags, nan=-np.inf).argmax(axis=0)
    radii = np.arange(len(best))
    return Depth(mags[best, radii], deviations[best, :, radii].T)


def _measure(
    injector: Injector, injections: Injections, job: _Job, context: Context
) -> dict[float | None, list[Depth]]:
    """By movement, the Depth of each output; without the methods that fail."""
    rings = job.rings
    if len(job.methods) > 1:
        capacity = int(_CACHE_SHARE * context.workspace.budget / TRIALS_AT_ONCE)
        injector = _SharingInjector(**vars(injector), capacity=capacity)
    experiments: dict[float | None, Experiment] = {}
    for movement, method in job.methods.items():
        with contextlib.suppress(InputError):
            experiment = make_experiment(injector, method, context, definition=DEFINITION)
            experiments[movement] = experiment.everywhere()

    shape = (injections.branches, len(job.counts) or 1, len(rings.radii))
    throughputs = {movement: np.full(shape, np.nan) for movement in experiments}
    for branch in range(injections.branches):
        planets = rings.planets(branch + injections.offset, injections.branches)
        for first in range(min(_APART, len(planets))):
            some = slice(first, None, _APART)
            for movement, experiment in experiments.items():
                signal = experiment.trial(planets[some], context).signal
                throughputs[movement][branch, :, some] = signal / rings.fluxes[some]
    x, y = injector.observation.grid.sky_pixel(rings.radii[:, None], RING_ANGLES)
    depths = {}
    for movement, experiment in experiments.items():
        measured = np.reshape(experiment.untouched(x.ravel(), y.ravel()), (3, -1, *x.shape))
        by_output = np.where(rings.clear, measured, np.nan).swapaxes(0, 1)
        depths[movement] = [
            _depth(Measured(*places), throughputs[movement][:, output], rings)
            for output, places in enumerate(by_output)
        ]
    return depths


def _depth(places: Measured, throughputs: Array, rings: Rings) -> Depth:
    """From what places (radius, angle) show without planets, and `throughputs` (branch, radius)."""
    signal, noise, freedom = places
    throughput = finite_mean(throughputs, axis=0)
    threshold = student_threshold(SIGMA, finite_median(freedom.T))
    limit = ratio(threshold * finite_median(noise.T), throughput)

    # To first order, a sector whose squared S/N is higher by d has a noise higher by d / 2.
    squares = ratio(signal, noise) ** 2
    branches = len(throughputs)
    power = np.transpose(
        [
            [finite_mean(ring[sector], axis=0) for sector in rings.sectors(number, branches)]
            for number, ring in enumerate(squares)
        ]
    )
    deviations = ratio(throughputs, throughput) - 1 - (power - finite_mean(power, axis=0)) / 2
    return Depth(-2.5 * np.log10(limit), _MAG_PER_LOG * np.nan_to_num(deviations))
