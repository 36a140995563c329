"""Make a field ready for scoring: take its sources out, and choose the places that count.

Left in, a bright source would reward whatever settings subtract it best.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask, ratio
from psfcli.detection.false_alarms import significance
from psfcli.detection.snr import near_sources
from psfcli.errors import InputError
from psfcli.fitting.sources import Companion, Optics
from psfcli.fitting.variability import Photometer
from psfcli.geometry.sampling import find_peaks, nearest_pixel
from psfcli.geometry.sky import sky_offset
from psfcli.hotelling.search import SearchPlan
from psfcli.injection.planets import add_point_sources
from psfcli.injection.trials import klip_in_place_of, reduce_with
from psfcli.measurement.branches import RING_ANGLES, Experiment
from psfcli.measurement.companions import Measurer
from psfcli.measurement.limits import limit_radii, measure_limits, on_extended_light, ring_places
from psfcli.measurement.recovery import REAL_SOURCE, Injector, make_experiment
from psfcli.measurement.reducers import make_reducer
from psfcli.observation import Observation, frames_with_light, high_passed
from psfcli.runtime.context import Context
from psfcli.settings.shared import StarlightSettings
from psfcli.tuning.depths import DEFINITION, SIGMA, Method, Rings, Scorer

_NEAREST = 2  # FWHM; nearer the star a planet makes much of its ring's noise, which no score has
_MOST_FITTED = 8  # sources, the brightest first; the others' places are only left out
_ROOM = 2  # FWHM that a fit may move outwards
_ROUGH_BRANCHES = 2  # find the flux to inject well enough


class Field(NamedTuple):
    """What scores settings, the `sources` (n,) at dx + i dy that it ignores, and any disc."""

    scorer: Scorer
    sources: Array
    has_disc: bool


def prepare_field(
    injector: Injector,
    reference: StarlightSettings,
    context: Context,
    *,
    method_of: Callable[[StarlightSettings], Method],
    between: tuple[float, float] = (0, np.inf),
) -> Field:
    """For the separations `between` which the resolved `reference` settings have a limit."""
    quiet = context.quiet()
    method = method_of(reference)
    grid = injector.observation.grid
    assert reference.inner is not None and reference.outer
    radii = limit_radii(reference.inner, reference.outer, grid, injector.fwhm)
    radii = radii[(radii >= max(between[0], _NEAREST * injector.fwhm)) & (radii <= between[1])]
    if not len(radii):
        raise InputError(
            f"there is no ring to score: they are one FWHM apart, from {_NEAREST} FWHM or --inner "
            "to --outer. Widen that range, or --between"
        )

    experiment = make_experiment(injector, method, quiet, definition=DEFINITION)
    sources = _clear_sources(experiment, injector.observation)
    if len(sources):
        companions = _fitted(sources[:_MOST_FITTED], injector, method, quiet)
        removed = _optics(injector, None).removed(companions)
        injector = replace(
            injector, observation=add_point_sources(injector.observation, removed, quiet)
        )
        experiment = make_experiment(injector, method, quiet, definition=DEFINITION)
        sources = _real_sources(companions, experiment, injector.observation)

    is_lit = _on_a_disc(injector, method, radii, quiet)
    clear = ~(is_lit | _near(sources, reference, injector, radii))
    limits = measure_limits(
        experiment.everywhere(),
        radii,
        context,
        sigma=SIGMA,
        branches=_ROUGH_BRANCHES,
        transmission=np.where(clear, 1, np.nan),
    )
    fluxes = limits.flux[limits.best]
    clear &= ~limits.exceptions[limits.best]
    kept = np.isfinite(fluxes)
    if not kept.any():
        raise InputError(
            "there is no limit to improve: no injected planet survives, or sources and discs fill "
            "the field. Give fewer components, a larger --movement or a larger --outer"
        )
    rings = Rings(radii=radii[kept], clear=clear[kept], fluxes=fluxes[kept])
    scorer = Scorer(injector, rings, context, method_of=method_of)
    return Field(scorer, sources, has_disc=bool(is_lit.any()))


def _clear_sources(experiment: Experiment, observation: Observation) -> Array:
    """(n,): dx + i dy, the brightest first."""
    grid = observation.grid
    y, x = np.indices(grid.shape, float).reshape(2, -1)
    signal, noise, freedom = experiment.everywhere().untouched(x, y)
    is_clear = significance(ratio(signal, noise), freedom) >= REAL_SOURCE
    # A bright source raises its own noise, so its S/N may peak beside it.
    heights = np.fmax.reduce(np.where(is_clear, signal, np.nan)).reshape(grid.shape)
    peaks = find_peaks(heights, threshold=0, spacing=experiment.fwhm)
    dx, dy = sky_offset(*grid.polar(*peaks.T))
    return dx + 1j * dy


def _real_sources(
    fitted: Sequence[Companion], cleaned: Experiment, observation: Observation
) -> Array:
    """(n,): the fitted ones that were more than another's lobes, and any peaks that are left."""
    places = np.array([each.place for each in fitted], complex)
    x, y = observation.grid.center
    noise = cleaned.everywhere().untouched(x + places.real, y + places.imag).noise[0]
    real = places[[each.spectrum.mean() for each in fitted] > REAL_SOURCE * noise]
    left = _clear_sources(cleaned, observation)
    return np.append(real, left[(np.abs(left[:, None] - real) > cleaned.fwhm).all(axis=1)])


def _optics(injector: Injector, highpass: float | None) -> Optics:
    observation = injector.observation
    stamps = injector.filtered_stamps(highpass)
    widths = injector.fwhm * observation.stretch
    return Optics(stamps=stamps, widths=widths, live=frames_with_light(observation.cube))


def _fitted(
    places: Array, injector: Injector, method: Method, context: Context
) -> Sequence[Companion]:
    """Negative companions, as `measure` fits them; none if the data do not allow that."""
    highpass = (method.settings if isinstance(method, SearchPlan) else method).highpass
    if counts := getattr(method, "components", None):
        method = replace(method, **{"components": counts[len(counts) // 2]})
    optics = _optics(injector, highpass)
    frames = high_passed(injector.observation, highpass, context)
    farthest = float(np.abs(places).max()) + _ROOM * optics.fwhm
    reducer = make_reducer(frames, method, optics, context, farthest=farthest)
    with contextlib.suppress(InputError):
        measurer = Measurer(reducer, optics, Photometer(frames, optics), context, asked=places)
        measurer.fit_roughly()
        return measurer.companions
    return []


def _near(sources: Array, settings: StarlightSettings, injector: Injector, radii: Array) -> Mask:
    """(radius, angle): the places beside the sources, which no fit leaves clean, and any --mask."""
    grid = injector.observation.grid
    pixels = np.column_stack([sources.real, sources.imag]) + grid.center
    x, y = grid.sky_pixel(radii[:, None], RING_ANGLES)
    near = nearest_pixel(near_sources(pixels, grid, injector.fwhm), x, y, outside=False)
    for circle in getattr(settings, "mask", ()):
        middle = complex(*sky_offset(circle.separation, circle.position_angle))
        near |= np.abs(ring_places(radii) - middle) <= circle.radius + injector.fwhm
    return near


def _on_a_disc(injector: Injector, method: Method, radii: Array, context: Context) -> Mask:
    """(radius, angle). The Hotelling observer hides a disc, so KLIP looks in its place."""
    observation = injector.observation
    grid = observation.grid
    if isinstance(method, SearchPlan):
        subtraction = klip_in_place_of(method.settings, observation, context)
    else:
        subtraction = method
    if subtraction:
        with contextlib.suppress(InputError):  # the field turns too little for KLIP
            images = reduce_with(observation, (), subtraction, context).image
            first = images.reshape(-1, *grid.shape)[0]
            return on_extended_light(first, grid, radii, fwhm=injector.fwhm)
    return np.zeros((len(radii), len(RING_ANGLES)), bool)
