"""The planets that are injected for a map of limits, and the check of its limits on a disc.

There a planet's fate turns on the search's fits and checks, which a throughput does not describe.
So planets near the map's limits get whole searches, and the limits follow how many are found.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from psfcli.arrays import Array, Index, Mask, divide_up, ratio
from psfcli.geometry.sky import sky_polar
from psfcli.measurement.branches import Experiment, trials_at_once
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import spread
from psfcli.settings.kinds import Planet

Result = TypeVar("Result")

_RINGS_APART = 3  # of the curve's, between planets that are injected together
_PLANETS = 40  # in each round, if the disc has room
_BRANCHES = (2, 6)  # the fewest and the most that they take
# In the natural logarithm of the flux.
_SCATTERS = (0.25, 0.1, 0.1)  # of the planets about the limit, in each round
_RISE = 0.12  # over which the share found grows from a half to three quarters
# The corrections (2, n) that are tried, beside light and on it; and the error that is expected.
_TRIED = np.mgrid[-1.2:1.2:0.025, -1.2:1.2:0.025].reshape(2, -1)
_ERROR = 0.3
_MOST_TAKEN = 0.4  # of what a limit has over the empty sky's
_ON_LIGHT = 1.5  # times the empty sky's threshold; up to there the two corrections are blended


def planets_at(places: Array, fluxes: Array) -> list[Planet]:
    """For `places` (n,), which are dx + i dy."""
    return [Planet(*each) for each in zip(*sky_polar(places.real, places.imag), fluxes)]


def run_trials(
    experiment: Experiment,
    trial: Callable[[Sequence[Planet], Context], Result],
    jobs: Sequence[Sequence[Planet]],
    context: Context,
) -> list[Result]:
    """One of the experiment's kinds of `trial`, for each list of planets."""
    most = trials_at_once(experiment.trial_bytes, context)
    advance = context.counter("Injecting for the map", len(jobs))
    return spread(trial, jobs, context, most=most, advance=advance)


def trial_places(
    places: Array, rings: Index, lit: Mask, usable: Mask, *, branches: int, seed: int = 0
) -> list[Index]:
    """For each trial, the numbers of its places: one on every third ring.

    A ring's places that are `lit` get every other planet, however few they are.
    """
    random = np.random.default_rng(seed)
    trials: list[list[int]] = [[] for _ in range(branches * _RINGS_APART)]
    for ring in np.unique(rings):
        kinds = [np.flatnonzero(usable & (rings == ring) & (lit == each)) for each in (False, True)]
        kinds = [each[np.argsort(np.angle(places[each]))] for each in kinds if len(each)]
        start = random.random()
        for branch in range(branches if kinds else 0):
            among = kinds[(branch + ring) % len(kinds)]
            place = among[int((start + branch / branches) % 1 * len(among))]
            trials[branch * _RINGS_APART + ring % _RINGS_APART].append(place)
    return [np.array(trial) for trial in trials if trial]


def flux_factors(
    experiment: Experiment,
    places: Array,
    rings: Index,
    context: Context,
    *,
    fluxes: Array,
    on_sky: Array,
    raised: Array,
    sigma: float,
) -> Array:
    """(place,): what `fluxes` must be multiplied by, for half the planets to reach `sigma`.

    It is 1 where they are NaN. Light has `raised` (place,) their thresholds by those factors, and
    `on_sky` (place,) is the limit of the empty sky, which no other should reach.
    """
    usable = np.isfinite(fluxes)
    if not usable.any():
        return np.ones(len(places))
    branches = int(np.clip(divide_up(_PLANETS, len(np.unique(rings[usable]))), *_BRANCHES))
    room = _MOST_TAKEN * np.nan_to_num(np.log(ratio(fluxes, on_sky))).clip(0)
    share = np.nan_to_num(np.log(raised) / np.log(_ON_LIGHT)).clip(0, 1)
    terms = np.column_stack([1 - share, share])
    log_chances = -0.5 * ((_TRIED / _ERROR) ** 2).sum(axis=0)

    def corrections(numbers: Index | slice, tried: Array) -> Array:
        return np.maximum(terms[numbers] @ tried, -room[numbers, None])

    def best() -> Array:
        return corrections(slice(None), _TRIED[:, [log_chances.argmax()]])[:, 0]

    random = np.random.default_rng(0)
    for seed, scatter in enumerate(_SCATTERS, 1):
        trials = trial_places(places, rings, share > 0.5, usable, branches=branches, seed=seed)
        logs = [best()[own] + random.normal(0, scatter, len(own)) for own in trials]
        jobs = [
            planets_at(places[own], fluxes[own] * np.exp(log)) for own, log in zip(trials, logs)
        ]
        found = np.concatenate(run_trials(experiment, experiment.listed, jobs, context)) >= sigma
        margins = np.concatenate(logs)[:, None] - corrections(np.concatenate(trials), _TRIED)
        # Cauchy's distribution, so that a few places that are far easier do not move the median.
        angles = np.arctan(margins / _RISE)
        log_chances += np.log(0.5 + np.where(found[:, None], angles, -angles) / np.pi).sum(axis=0)
    return np.where(usable, np.exp(best()), 1)
