"""Whether S/N, fluxes, false-alarm probabilities and detection limits mean what they say."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psfcli import api
from psfcli.arrays import Array
from psfcli.bench.catalogue import Request
from psfcli.bench.common import requested_observation, simulated
from psfcli.bench.depth import Trials
from psfcli.bench.run import Report
from psfcli.defaults import resolve
from psfcli.detection.candidates import Candidates
from psfcli.geometry.sky import GOLDEN_ANGLE, Grid
from psfcli.hotelling.search import plan_search
from psfcli.measurement.branches import Experiment
from psfcli.measurement.limits import limit_radii, measure_limits
from psfcli.measurement.recovery import (
    LOWEST_SNR,
    Injector,
    make_experiment,
    sigmas_of,
)
from psfcli.observation import Observation
from psfcli.psf.stamps import planet_stamps
from psfcli.runtime.context import Context
from psfcli.settings.commands import ContrastSettings, HotellingSettings, KlipSettings, LociSettings
from psfcli.settings.kinds import Planet
from psfcli.settings.shared import ReductionSettings, StarlightSettings

_STRENGTHS = np.array([5, 8, 12, 20, 30])  # S/N; each radius gets each in turn

_LEVELS = (0.01, 0.1, 0.5)  # of FAP_FIELD
_SIMULATED_FRAMES = 40
_LEAST_TO_SPLIT = 8  # exposures; fewer are searched only as a whole
_PLANETS_PER_REPEAT = 16  # at each radius
_APART = 3  # planets planted together are this many radii apart


class _Recovery(NamedTuple):
    """A planet's measured flux over its true one, and whether the stated error covers that."""

    radius: float
    flux_ratio: float
    within_error: bool


def measure(request: Request, context: Context) -> Report:
    """The S/N map's spread round five rings, and how planets injected on them come back."""
    trials = Trials(requested_observation(request, context), request.outer, context)
    grid = trials.observation.grid
    empty = trials.search(trials.observation)
    rings = [np.abs(grid.radii() - radius) <= trials.fwhm / 2 for radius in trials.radii]
    errors = np.array([np.nanmedian(empty.flux_error[ring]) for ring in rings])

    rounds = len(_STRENGTHS) * request.repeats
    advance = context.counter("Injecting", rounds)
    recoveries = []
    for number in range(rounds):
        planets = trials.planets(np.roll(_STRENGTHS, number) * errors, 360 * number / rounds)
        candidates = trials.search(trials.with_planets(planets)).candidates
        for planet in planets:
            if recovery := _recovered(planet, candidates, grid, trials.fwhm):
                recoveries.append(recovery)
        advance(1)

    report = Report(("radius", "snr_spread", "injected", "found", "flux_ratio", "within_error"))
    for radius, ring in zip(trials.radii.tolist(), rings):
        own = [each for each in recoveries if each.radius == radius]
        spread = float(np.nanstd(empty.snr[ring]))
        report.rows.append((radius, spread, rounds, len(own), *_averages(own)))
    flux_ratio, within_error = _averages(recoveries)
    report.notes = [
        f"Highest peak without planets: S/N {np.nanmax(empty.snr):.1f}",
        f"{len(recoveries)} of {rounds * len(rings)} planets at S/N {_STRENGTHS.min()} to "
        f"{_STRENGTHS.max()} were found, with {flux_ratio:.3f} of their flux; "
        f"{within_error:.0%} lie within their error",
    ]
    return report


def _recovered(planet: Planet, candidates: Candidates, grid: Grid, fwhm: float) -> _Recovery | None:
    x, y = grid.sky_pixel(planet.separation, planet.position_angle)
    near = np.flatnonzero(np.hypot(candidates["X"] - x, candidates["Y"] - y) < fwhm / 2)
    if not len(near):
        return None
    flux = candidates["FLUX"][near[0]]
    within_error = abs(flux - planet.flux) < candidates["FLUX_ERR_NOISE"][near[0]]
    return _Recovery(planet.separation, flux / planet.flux, within_error)


def _averages(recoveries: list[_Recovery]) -> tuple[float, float]:
    """The mean flux ratio, and the share within their error; NaN if none was found."""
    if not recoveries:
        return np.nan, np.nan
    flux_ratio = np.mean([each.flux_ratio for each in recoveries])
    return float(flux_ratio), float(np.mean([each.within_error for each in recoveries]))


def false_alarms(request: Request, context: Context) -> Report:
    """How often a search's best candidate falls under each level of FAP_FIELD.

    The last column counts only the candidates without a CAUTION, at the lowest level.
    """
    methods = methods_on_trial(request)
    cases = list(_cases(request, context))
    advance = context.counter("Searching", len(cases) * len(methods))
    levels = [f"under_{level}" for level in _LEVELS]
    report = Report(("method", "frames", "searches", *levels, "unmarked"))
    for settings in methods:
        best: dict[str, list[float]] = {}
        misled: Counter[str] = Counter()
        for kind, name, observation in cases:
            found = _candidates(observation, settings)
            best.setdefault(kind, []).append(np.fmin.reduce(found["FAP_FIELD"], initial=1))
            secure = (found["CAUTION"] == "") & (found["FAP_FIELD"] < _LEVELS[0])
            misled[kind] += int(secure.any())
            for row in np.flatnonzero(secure):
                report.notes.append(
                    f"{settings.command}, {kind}, {name}: {found['FAP_FIELD'][row]:.1g} at "
                    f"{found['SEP'][row]:.1f} px, PA {found['PA'][row]:.0f}°"
                )
            advance(1)
        for kind, chances in best.items():
            counts = [int(np.less(chances, level).sum()) for level in _LEVELS]
            report.rows.append((settings.command, kind, len(chances), *counts, misled[kind]))
    report.notes.insert(0, f"Unmarked candidates under {_LEVELS[0]}: {len(report.notes)}")
    return report


def completeness(request: Request, context: Context) -> Report:
    """The share of planets at `contrast`'s limit that reach its significance, at each radius."""
    observation = requested_observation(request, context)
    methods = methods_on_trial(request)
    asked = ContrastSettings.default("sigma")
    planted = _PLANETS_PER_REPEAT * request.repeats
    advance = context.counter("Injecting", len(methods) * planted)
    report = Report(("method", "completeness", "radius", "limit", "planted", "found"))
    for settings in methods:
        resolved = resolve(settings, observation, context)
        assert resolved.inner is not None and resolved.outer and resolved.fwhm
        radii = limit_radii(resolved.inner, resolved.outer, observation.grid, resolved.fwhm)
        experiment = experiment_on(observation, resolved, context.quiet())
        (limits,) = measure_limits(
            experiment,
            radii,
            context.quiet(),
            sigma=asked,
            branches=ContrastSettings.default("branches"),
            completeness=request.completeness,
        ).flux
        found = np.zeros(len(radii), int)
        for number in range(planted):
            angles = 360 * (number + 0.5) / planted + GOLDEN_ANGLE * np.arange(len(radii))
            for first in range(_APART):
                chosen = [row for row in range(first, len(radii), _APART) if limits[row] > 0]
                planets = [Planet(radii[row], angles[row], limits[row]) for row in chosen]
                found[chosen] += sigmas_found(observation, resolved, planets) >= asked
            advance(1)
        for radius, limit, count in zip(radii.tolist(), limits.tolist(), found.tolist()):
            report.rows.append(
                (settings.command, request.completeness, radius, limit, planted, count)
            )
        shares = found[limits > 0] / planted
        report.notes.append(
            f"{settings.command}: {shares.mean():.0%} found; "
            f"{shares.min():.0%} to {shares.max():.0%} by radius"
        )
    return report


def methods_on_trial(request: Request) -> list[StarlightSettings]:
    """With their defaults."""
    return [
        KlipSettings(outer=request.outer),
        LociSettings(outer=request.outer),
        HotellingSettings(outer=request.outer, no_residuals=True, threshold=LOWEST_SNR),
    ]


def _cases(request: Request, context: Context) -> Iterator[tuple[str, str, Observation]]:
    """Sequences to search, each with its kind and its name."""
    if not request.inputs.inputs:
        assert request.size
        for seed in range(request.size):
            yield "simulated", f"seed {seed}", simulated(_SIMULATED_FRAMES, seed=seed)
        return
    whole = requested_observation(request, context)
    parts = {"all": slice(None)}
    if whole.exposures >= _LEAST_TO_SPLIT:
        third = whole.exposures // 3
        parts |= {
            "even": slice(0, None, 2),
            "odd": slice(1, None, 2),
            "early": slice(None, -third),
            "late": slice(third, None),
        }
    for kind, sign in (("as they are", 1), ("angles negated", -1)):
        for name, part in parts.items():
            angles = sign * whole.angles[part]
            yield kind, name, dataclasses.replace(whole, cube=whole.cube[part], angles=angles)


def _candidates(observation: Observation, settings: StarlightSettings) -> Candidates:
    if isinstance(settings, ReductionSettings):
        return api.detect(api.reduce(observation, settings), threshold=LOWEST_SNR).candidates
    assert isinstance(settings, HotellingSettings)
    return api.search(observation, settings).candidates


def experiment_on(
    observation: Observation, settings: StarlightSettings, context: Context
) -> Experiment:
    """That of `contrast`, for resolved settings."""
    assert settings.fwhm
    stamps = planet_stamps(observation.psf, fwhm=settings.fwhm, stretch=observation.stretch)
    flat = np.ones(observation.channels)
    injector = Injector(observation=observation, stamps=stamps, spectrum=flat, fwhm=settings.fwhm)
    definition = ContrastSettings.default("snr")
    if isinstance(settings, HotellingSettings):
        plan = plan_search(settings, observation, context, spectrum=flat)
        return make_experiment(injector, plan, context, definition=definition)
    assert isinstance(settings, ReductionSettings)
    return make_experiment(injector, settings, context, definition=definition)


def sigmas_found(
    observation: Observation,
    settings: StarlightSettings,
    planets: list[Planet],
    *,
    as_points: bool = False,
) -> Array:
    """`sigmas_of` planets that are put in the frames, for a search from the start."""
    if not planets:
        return np.zeros(0)
    assert settings.fwhm
    found = _candidates(api.inject(observation, planets), settings)
    return sigmas_of(planets, found, observation.grid, fwhm=settings.fwhm, as_points=as_points)
