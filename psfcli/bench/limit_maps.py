"""How often planets at the limit of a map are found, on extended light and off it."""

from collections import defaultdict

import numpy as np

from psfcli import api
from psfcli.arrays import Array, Mask
from psfcli.bench.catalogue import Request
from psfcli.bench.common import requested_observation
from psfcli.bench.discs import with_ring
from psfcli.bench.reliability import experiment_on, methods_on_trial, sigmas_found
from psfcli.bench.run import Report
from psfcli.defaults import resolve
from psfcli.geometry.sampling import ring_median
from psfcli.measurement.limit_maps import LimitMap, map_limits
from psfcli.measurement.limits import limit_radii, measure_limits, on_extended_light, ring_places
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.settings.commands import ContrastSettings, KlipSettings
from psfcli.settings.kinds import Planet
from psfcli.settings.shared import ReductionSettings, StarlightSettings

_SEARCHES_PER_REPEAT = 12
_APART = 3  # FWHM in radius, between planets that are planted together
_STEP = 1.4  # in flux, to the planets that are `fainter` and `brighter` than the limit
_RAISED = 1.2  # times the threshold of the empty sky


def completeness(request: Request, context: Context) -> Report:
    """Simulated frames get a ring. A planet counts if it is not marked as a part of other light."""
    observation = requested_observation(request, context)
    if not request.inputs.inputs:
        observation = with_ring(observation, request)
    methods = methods_on_trial(request)
    searches = _SEARCHES_PER_REPEAT * request.repeats
    advance = context.counter("Injecting", len(methods) * searches)
    report = Report(("method", "completeness", "place", "planted", "share", "fainter", "brighter"))
    for settings in methods:
        resolved = resolve(settings, observation, context)
        assert resolved.fwhm
        limits, on_light = _map(observation, resolved, request, context.quiet())
        kinds = _kinds(limits, on_light, observation.grid.radii())
        random = np.random.default_rng(0)
        found = defaultdict(list)
        for number in range(searches):
            names, planets = _planets(kinds, limits.flux, observation, resolved, random, number)
            sigmas = [
                sigmas_found(observation, resolved, _scaled(planets, factor), as_points=True)
                for factor in (1, 1 / _STEP, _STEP)
            ]
            for name, own in zip(names, np.transpose(sigmas)):
                found[name].append(own >= ContrastSettings.default("sigma"))
            advance(1)
        for name in filter(found.get, kinds):
            counts = len(found[name]), *np.mean(found[name], axis=0).tolist()
            report.rows.append((settings.command, request.completeness, name, *counts))
    return report


def _scaled(planets: list[Planet], factor: float) -> list[Planet]:
    return [each._replace(flux=each.flux * factor) for each in planets]


def _map(
    observation: Observation, settings: StarlightSettings, request: Request, context: Context
) -> tuple[LimitMap, Mask]:
    """As `contrast` makes it; and the pixels (y, x) by which a subtraction shows extended light."""
    assert settings.inner is not None and settings.outer and settings.fwhm
    grid = observation.grid
    radii = limit_radii(settings.inner, settings.outer, grid, settings.fwhm)
    showing = settings
    if not isinstance(showing, ReductionSettings):
        showing = KlipSettings(outer=request.outer)
    image = api.reduce(observation, showing).image.reshape(grid.shape)
    on_disc = on_extended_light(image, grid, radii, fwhm=settings.fwhm)
    experiment = experiment_on(observation, settings, context)
    branches = ContrastSettings.default("branches")
    curve = measure_limits(
        experiment,
        radii,
        context,
        sigma=ContrastSettings.default("sigma"),
        branches=branches,
        completeness=request.completeness,
        transmission=np.where(on_disc, np.nan, 1),
    )
    limits = map_limits(
        experiment,
        curve,
        radii,
        grid,
        context,
        sigma=ContrastSettings.default("sigma"),
        branches=branches,
        completeness=request.completeness,
        transmission=lambda places: np.ones(places.shape),
        on_disc=on_disc,
    )
    dx, dy = grid.offsets()
    on_light = np.zeros(grid.shape, bool)
    for place in ring_places(radii)[on_disc]:
        on_light |= np.abs(dx + 1j * dy - place) < settings.fwhm / 2
    return limits, on_light


def _kinds(limits: LimitMap, on_light: Mask, radii: Array) -> dict[str, Mask]:
    """The pixels (y, x) of each kind that have a limit."""
    known = np.isfinite(limits.flux)
    of_sky = ring_median(np.where(on_light, np.nan, limits.threshold), radii)
    raised = limits.threshold > _RAISED * of_sky
    kinds = {
        "empty sky": known & ~on_light & ~raised,
        "beside light": known & on_light & ~raised,
        "on light": known & raised,
    }
    return {name: pixels for name, pixels in kinds.items() if pixels.any()}


def _planets(
    kinds: dict[str, Mask],
    limits: Array,
    observation: Observation,
    settings: StarlightSettings,
    random: np.random.Generator,
    first: int,
) -> tuple[list[str], list[Planet]]:
    """As many as there is room for, with their kinds, which take turns from the `first`."""
    assert settings.fwhm
    grid = observation.grid
    free = np.ones(grid.shape, bool)
    names: list[str] = []
    planets: list[Planet] = []
    while True:
        name = list(kinds)[(first + len(names)) % len(kinds)]
        pixels = np.argwhere(kinds[name] & free)
        if not len(pixels):
            return names, planets
        y, x = random.choice(pixels)
        separation, angle = map(float, grid.polar(x, y))
        names.append(name)
        planets.append(Planet(separation, angle, float(limits[y, x])))
        free &= np.abs(grid.radii() - separation) > _APART * settings.fwhm
