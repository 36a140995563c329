"""Where planets are injected to find a throughput, and which of them can share a reduction.

Far from the star, planets on a spiral hardly disturb one another, so one reduction tries every
radius. Near it they would, and the throughput scatters more. There each planet has a reduction to
itself, but of that part of the field only.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from psfcli.arrays import Array, Index, Mask, divide_up, finite_mean, finite_median, ratio
from psfcli.detection.apertures import Measured
from psfcli.geometry.sky import GOLDEN_ANGLE, angle_between
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import spread
from psfcli.settings.kinds import Planet

RING_ANGLES = np.arange(0, 360, 5.0)  # the position angles at which a ring's noise is sampled

_NEAR = 4  # FWHM from the star; beyond, a spiral changes throughputs by under 2%
_APART = 2.8  # FWHM in radius, from which one planet is as good as alone
_POOLED = 2  # radii to each side, that share their added noise on the spiral
TRIALS_AT_ONCE = 4  # each holds its own frames, and has threads of its own


class Trial(NamedTuple):
    """What planets did at their places, each (output, planet), in units of flux.

    `signal` is what they added, and `added_variance` what each added to the square of the noise
    that it is measured against. `freedom` is of that noise.
    """

    signal: Array
    added_variance: Array
    freedom: Array


class Experiment(Protocol):
    """A reduction that can be repeated with planets in it. Outputs are, say, component counts.

    One that `removes_planets` fits them out before it measures the noise. Trials may run side by
    side, if there is room for `trial_bytes` each. A planet is `fwhm` wide. A search judges the
    shapes of sources in the `images` (output, y, x), which have no planets. A planet changes the
    model of the starlight throughout its zone, which is `zone_width` pixels from edge to edge.
    """

    removes_planets: bool
    trial_bytes: int
    fwhm: float
    zone_width: float
    images: Array

    def trial(self, planets: Sequence[Planet], context: Context) -> Trial:
        """Repeat it with the planets. This changes nothing of the experiment."""

    def imaged_trial(self, planets: Sequence[Planet], context: Context) -> tuple[Trial, Array]:
        """Likewise, with what the planets add to the `images`."""

    def listed(self, planets: Sequence[Planet], context: Context) -> Array:
        """(planet,): the significance at which a whole search lists each as a point, or 0."""

    def noise(self, radii: Array, angles: Array) -> tuple[Array, Array]:
        """(output, radius, angle): the noise without planets, and its degrees of freedom."""

    def untouched(self, x: Array, y: Array) -> Measured:
        """Each (output, point), in units of flux: what pixels (point,) show without planets."""

    def everywhere(self) -> "Experiment":
        """One that leaves out no place for being near a source."""

    def within(self, separation: float, context: Context) -> "Experiment":
        """A quicker one, whose trials are the same for planets out to this separation."""


class Recovered(NamedTuple):
    """Each (branch, output, radius); NaN without a planet. `spoiling` is added variance / flux²."""

    throughput: Array
    spoiling: Array
    freedom: Array


class _Job(NamedTuple):
    """The `planets` of one trial, at the radii that have these `numbers`."""

    branch: int
    numbers: Index
    planets: list[Planet]
    is_near: bool


class Branches:
    """Injects at ascending `radii`, about one FWHM apart, at up to `count` position angles each.

    Far from the star a subtraction's throughput scatters by a few per cent, and gets half as many.
    A planet moves to the nearest of the RING_ANGLES that is `clear` (output, radius, angle).
    """

    def __init__(
        self, experiment: Experiment, radii: Array, context: Context, *, count: int, clear: Mask
    ) -> None:
        self._radii = radii
        self._context = context
        self._outputs = len(clear)
        self._clear = clear.any(axis=0)
        self._apart = max(_APART * experiment.fwhm, experiment.zone_width)
        self._is_near = radii < _NEAR * experiment.fwhm
        far = count if experiment.removes_planets else divide_up(count, 2)
        # The first only finds the limit roughly, so among very few it does not count.
        self._counts = np.maximum(np.where(self._is_near, count, far), 1 + min(count, 2))
        near = experiment
        if self._is_near.any():
            near = experiment.within(radii[self._is_near].max(), context.quiet())
        self._trial = functools.partial(_trial, experiment, near)
        self._trial_bytes = experiment.trial_bytes
        everywhere = np.ones(len(radii))
        trials = sum(len(self._jobs(everywhere, branch)) for branch in range(self._counts.max()))
        self._advance: Callable[[int], None] = context.counter("Injecting", trials)

    def first(self, fluxes: Array) -> Recovered:
        """One planet of `fluxes` (radius,) at each radius where that is positive."""
        return self._inject(fluxes, range(1))

    def others(self, fluxes: Array) -> Recovered:
        """Likewise on the other branches."""
        return self._inject(fluxes, range(1, self._counts.max()))

    def usual_spoiling(self, recovered: Recovered) -> Array:
        """(output, radius): the median over the branches.

        A few planets say little, for one may tip a speckle over the clipping of the noise. So on
        the spiral, where it changes slowly for a given signal, neighbouring radii count too.
        """
        signals = finite_mean(recovered.throughput, axis=0) ** 2
        shares = ratio(recovered.spoiling, signals).swapaxes(1, 2)
        usual = []
        for number, is_near in enumerate(self._is_near):
            pooled = np.abs(np.arange(len(self._radii)) - number) <= (0 if is_near else _POOLED)
            pooled &= self._is_near == is_near
            usual.append(finite_median(shares[:, pooled].reshape(-1, self._outputs)))
        return np.transpose(usual) * signals

    def _inject(self, fluxes: Array, branches: range) -> Recovered:
        jobs = [job for branch in branches for job in self._jobs(fluxes, branch)]
        jobs.sort(key=lambda job: job.is_near)  # the small ones fill the threads at the end
        most = trials_at_once(self._trial_bytes, self._context)
        trials = spread(self._trial, jobs, self._context, most=most, advance=self._advance)
        shape = (len(Recovered._fields), len(branches), self._outputs, len(self._radii))
        result = Recovered(*np.full(shape, np.nan))
        for (branch, numbers, *_), trial in zip(jobs, trials):
            row = branch - branches.start
            result.throughput[row][:, numbers] = trial.signal / fluxes[numbers]
            result.spoiling[row][:, numbers] = trial.added_variance / fluxes[numbers] ** 2
            result.freedom[row][:, numbers] = trial.freedom
        return result

    def _jobs(self, fluxes: Array, branch: int) -> list[_Job]:
        is_due = (fluxes > 0) & (branch < self._counts)
        angles = 360 * branch / self._counts + GOLDEN_ANGLE * np.arange(len(fluxes))
        turns = angle_between(angles[:, None], RING_ANGLES)
        nearest = np.where(self._clear, turns, np.inf).argmin(axis=1)
        angles = np.where(nearest == turns.argmin(axis=1), angles, RING_ANGLES[nearest])
        on_spiral = is_due & ~self._is_near
        if on_spiral.any() and self._radii[on_spiral][0] - self._radii[0] > self._apart:
            on_spiral[0] = is_due[0]
        spiral = np.flatnonzero(on_spiral)
        alone = np.flatnonzero(is_due & ~on_spiral)[:, None]
        planets = [Planet(*each) for each in zip(self._radii, angles, fluxes)]
        return [
            _Job(branch, numbers, [planets[n] for n in numbers], is_near=numbers is not spiral)
            for numbers in (spiral, *alone)
            if len(numbers)
        ]


def trials_at_once(size: int, context: Context) -> int:
    """How many that hold `size` bytes each may run side by side."""
    return min(context.workspace.at_once(size), TRIALS_AT_ONCE)


def _trial(whole: Experiment, near: Experiment, job: _Job, context: Context) -> Trial:
    return (near if job.is_near else whole).trial(job.planets, context)
