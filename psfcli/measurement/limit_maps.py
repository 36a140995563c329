"""The detection limit at each place: the flux at which a search would list a point source there.

That takes the threshold times the place's noise, as on a curve. On a disc it also takes enough to
pass for a point, and beside a bright source enough not to be taken for its lobe.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from psfcli.arrays import Array, Index, Mask, divide_up, finite_median, pieces, ratio
from psfcli.detection.apertures import Measured
from psfcli.detection.vetting import OUTSHINING, OUTSHINING_REACH, cutouts_at
from psfcli.geometry.sampling import Interpolator, ring_median
from psfcli.geometry.sky import Grid
from psfcli.measurement.branches import RING_ANGLES, Experiment
from psfcli.measurement.limits import Limits
from psfcli.measurement.map_trials import flux_factors, planets_at, run_trials, trial_places
from psfcli.measurement.merging import Response, least_to_stand_out
from psfcli.measurement.surroundings import ridge_height
from psfcli.runtime.context import Context

_LEAST_OWN = 0.5  # of the threshold, that a planet must add itself
_MERGES = 1.0  # FWHM from a ridge or a clear source, within which a point merges with it
_CLEAR = 1.5  # times the threshold, for a source
_MOST_OVER_LIGHT = 16  # times the S/N of that light; a planet that needs more is never a point
_MOST_JUDGED = 400  # places; each takes several fits, and the others go by their neighbours

_THROUGHPUT_REACH = 2.5  # σ, in FWHM, of the weight that an injected planet has at other places
_RING_WEIGHT = 0.5  # that of the ring's own throughput, in such planets
_FIRST_THROUGHPUT = 0.5  # a guess, for a ring that the curve has none of
_LEAST_THROUGHPUT = 0.005
_LEAST_SHARE = 0.1  # of its ring's throughput, so that one lost planet does not spoil a region
_PLACES_AT_ONCE = 2000


class LimitMap(NamedTuple):
    """North-up images (y, x). `flux` is threshold × noise / (throughput × transmission).

    The `threshold` is the S/N that a planet must add at each place.
    """

    flux: Array
    threshold: Array
    noise: Array
    throughput: Array
    transmission: Array


class _Needs(NamedTuple):
    """Each (place,). At those that are `lit`, other light changes the ring's threshold.

    The `threshold` does not yet allow for `light`, the S/N of what a planet would merge with, or 0.
    `snr` is the place's own.
    """

    threshold: Array
    noise: Array
    light: Array
    snr: Array
    lit: Mask


def no_map(grid: Grid) -> LimitMap:
    """All is withheld."""
    return LimitMap(*np.full((len(LimitMap._fields), *grid.shape), np.nan))


def map_limits(
    experiment: Experiment,
    curve: Limits,
    radii: Array,
    grid: Grid,
    context: Context,
    *,
    sigma: float,
    branches: int,
    completeness: float,
    transmission: Callable[[Array], Array],
    on_disc: Mask,
) -> LimitMap:
    """Between the first and the last of the `radii` at which a `curve` was measured.

    Each place has the output that is best on the nearest ring. `transmission` gives that of
    offsets dx + i dy (n,), with NaN where it is unknown. `on_disc` (radius, angle) are the
    RING_ANGLES with extended light, which the experiment's own maps may hide.
    """
    experiment = experiment.everywhere()
    fwhm = experiment.fwhm
    region = (grid.radii() >= radii[0] - 0.5) & (grid.radii() <= radii[-1] + 0.5)
    dx, dy = grid.offsets(pixels=np.flatnonzero(region))
    places = dx + 1j * dy
    rings = np.searchsorted((radii[1:] + radii[:-1]) / 2, np.abs(places))
    outputs = curve.best[0][rings]
    signal, noise = _signal_and_noise(experiment, grid)

    threshold = _along_radius(curve.threshold[curve.best], radii, places)
    threshold += special.ndtri(completeness)
    needs = _Needs._make([*np.full((4, len(places)), np.nan), np.zeros(len(places), bool)])
    for output in np.unique(outputs):
        own = outputs == output
        found = _needs(signal[output], noise[output], grid, places[own], threshold[own], fwhm=fwhm)
        for whole, part in zip(needs, found):
            whole[own] = part
    raised = _raised_noise(curve, noise, radii, grid)
    noise = needs.noise * np.where(
        np.isnan(raised[rings]), np.nan, _along_radius(raised, radii, places)
    )
    needs = needs._replace(noise=noise)
    wanted = np.maximum(needs.threshold, needs.light) * noise  # roughly

    of_rings = _along_radius(curve.throughput[curve.best], radii, places)
    of_rings = np.nan_to_num(of_rings, nan=_FIRST_THROUGHPUT).clip(_LEAST_THROUGHPUT)
    angles = grid.polar(grid.center[0] + dx, grid.center[1] + dy)[1]
    sectors = np.rint(angles / 360 * len(RING_ANGLES)).astype(int) % len(RING_ANGLES)
    lit = needs.lit | on_disc[rings, sectors]
    # A search's own S/N may hide a disc that its check of a planet's shape will see.
    needs = needs._replace(light=np.maximum(needs.light, on_disc[rings, sectors]))
    count = max(divide_up(branches, 2), 2)  # one on a ring's disc, and one off it
    chosen = trial_places(places, rings, lit, np.isfinite(wanted), branches=count)
    fluxes = wanted / of_rings
    measured, responses = _injected(experiment, chosen, places, fluxes, outputs, grid, context)
    tried = np.concatenate([np.zeros(0, int), *chosen])
    # It is the fluxes needed that are averaged: a search keeps all of a planet that it fits, and
    # little of one that is just too faint for that.
    losses = of_rings[tried] / measured.clip(_LEAST_SHARE * of_rings[tried])
    throughput = of_rings / _nearby_mean(losses, tried, places, lit, fwhm=fwhm)

    as_points = _as_points(experiment, needs, places, outputs, responses, grid)
    of_sky = threshold
    threshold = np.maximum(needs.threshold, as_points + special.ndtri(completeness))
    surviving = np.where(throughput > _LEAST_THROUGHPUT, throughput, 0)
    if on_disc.any():
        for_half = (threshold - special.ndtri(completeness)) * noise
        on_sky = (curve.flux * curve.transmission / curve.margin)[curve.best]
        threshold *= flux_factors(
            experiment,
            places,
            rings,
            context,
            fluxes=np.where(lit, ratio(for_half, surviving), np.nan),
            on_sky=_along_radius(on_sky, radii, places),
            raised=ratio(threshold, of_sky),
            sigma=sigma,
        )

    passed = transmission(places)
    flux = ratio(threshold * noise, surviving * passed)
    layers = np.array([flux, threshold, noise, throughput, passed])
    return LimitMap(*grid.as_images(layers, region))


def _signal_and_noise(experiment: Experiment, grid: Grid) -> tuple[Array, Array]:
    """Each (output, y, x)."""
    y, x = np.indices(grid.shape, float).reshape(2, -1)
    parts = [experiment.untouched(x[some], y[some]) for some in pieces(len(x), _PLACES_AT_ONCE)]
    whole = Measured(*np.concatenate([np.array(each) for each in parts], axis=2))
    return whole.signal.reshape(-1, *grid.shape), whole.noise.reshape(-1, *grid.shape)


def _along_radius(values: Array, radii: Array, places: Array) -> Array:
    """(place,), from those of the `values` (radius,) that are known."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(places), np.nan)
    return np.interp(np.abs(places), radii[known], values[known])


def _raised_noise(curve: Limits, noise: Array, radii: Array, grid: Grid) -> Array:
    """(radius,): the factor by which a planet at the limit raises the noise that it is judged by.

    It is NaN on those innermost rings where no planet reaches the threshold.
    """
    on_rings = Interpolator(noise, order=1).at(*grid.sky_pixel(radii, RING_ANGLES[:, None]))
    usual = finite_median(on_rings.swapaxes(0, 1))[curve.best]
    factor = ratio(curve.noise[curve.best], usual)
    factor = np.where(curve.coverage[curve.best] > 0, np.maximum(factor, 1), 1)
    is_outside = np.logical_or.accumulate(np.isfinite(factor))
    return np.where(is_outside, _along_radius(factor, radii, radii), np.nan)


def _needs(
    signal: Array, noise: Array, grid: Grid, places: Array, threshold: Array, *, fwhm: float
) -> _Needs:
    """At some `places` (n,) of maps (y, x), whose rings have the `threshold` (n,)."""
    x, y = grid.center
    pixels = np.rint([y + places.imag, x + places.real]).astype(int)
    snr = ratio(signal, noise)
    reader = Interpolator(snr, order=1)

    def ridges(sign: int) -> Array:
        def height_at(points: Array) -> Array:
            return sign * reader.at(x + points.real, y + points.imag)

        parts = pieces(len(places), _PLACES_AT_ONCE)
        return np.concatenate([ridge_height(height_at, places[each], fwhm=fwhm) for each in parts])

    def highest_within(reach: float) -> Array:
        steps = np.arange(-int(reach * fwhm), int(reach * fwhm) + 1)
        disc = np.hypot(steps[:, None], steps) <= reach * fwhm
        return ndimage.maximum_filter(np.nan_to_num(snr), footprint=disc)[*pixels]

    # A planet stands on a ridge, or must first fill the trough that is left beside one.
    own = np.nan_to_num(snr[*pixels])
    ridge = ridges(1)
    level = own.clip(-ridges(-1), ridge)
    beside = highest_within(_MERGES)
    light = np.where((ridge > 0) | (beside > _CLEAR * threshold), beside, 0)
    outshone = highest_within(OUTSHINING_REACH) / OUTSHINING
    needed = np.maximum(threshold, outshone) - level
    # It must still be most of what is found, and a disc must not seem deeper than the empty sky.
    local = noise[*pixels]
    quietness = ratio(ring_median(local, np.abs(places)), local)
    needed = np.maximum(needed, threshold * quietness.clip(_LEAST_OWN, 1))
    return _Needs(needed, local, light, own, (light > 0) | (needed > threshold))


def _as_points(
    experiment: Experiment,
    needs: _Needs,
    places: Array,
    outputs: Index,
    responses: list[Response],
    grid: Grid,
) -> Array:
    """(place,): the S/N that a planet must add to stand out of the light; 0 where there is none."""
    merging = np.flatnonzero((needs.light > 0) & np.isfinite(needs.threshold * needs.noise))
    needed = np.zeros(len(places))
    if not (len(merging) and responses):
        return np.where(needs.light > 0, np.nan, needed)
    judged = np.random.default_rng(0).permutation(merging)[:_MOST_JUDGED]
    x, y = grid.center[0] + places[judged].real, grid.center[1] + places[judged].imag
    images = [experiment.images[output] for output in outputs[judged]]
    cutouts = cutouts_at(images, x, y, experiment.fwhm)
    rough = np.maximum(needs.threshold, needs.light)
    for number, cutout in zip(judged, cutouts):
        response = responses[np.argmin([abs(each.place - places[number]) for each in responses])]
        needed[number] = least_to_stand_out(
            cutout,
            needs.noise[number] * response.at(places[number]),
            snr=needs.snr[number],
            least=needs.threshold[number],
            most=_MOST_OVER_LIGHT * rough[number],
            fwhm=experiment.fwhm,
        )
    others = np.setdiff1d(merging, judged)
    for some in pieces(len(others), _PLACES_AT_ONCE):
        nearest = judged[np.abs(places[others[some], None] - places[judged]).argmin(axis=1)]
        needed[others[some]] = rough[others[some]] * (needed / rough)[nearest]
    return needed


def _injected(
    experiment: Experiment,
    trials: list[Index],
    places: Array,
    fluxes: Array,
    outputs: Index,
    grid: Grid,
    context: Context,
) -> tuple[Array, list[Response]]:
    """The throughput at the places of the `trials`, one after another; and what survived there."""
    x, y = grid.center[0] + places.real, grid.center[1] + places.imag
    jobs = [planets_at(places[numbers], fluxes[numbers]) for numbers in trials]
    results = run_trials(experiment, experiment.imaged_trial, jobs, context)
    throughputs = []
    responses = []
    for numbers, (trial, added) in zip(trials, results):
        signals = trial.signal[outputs[numbers], np.arange(len(numbers))]
        images = [added[output] for output in outputs[numbers]]
        cutouts = cutouts_at(images, x[numbers], y[numbers], experiment.fwhm)
        for number, signal, cutout in zip(numbers, signals, cutouts):
            throughputs.append(signal / fluxes[number])
            if throughputs[-1] > _LEAST_THROUGHPUT:
                responses.append(Response(places[number], cutout / signal))
    return np.array(throughputs), responses


def _nearby_mean(values: Array, tried: Index, places: Array, lit: Mask, *, fwhm: float) -> Array:
    """(place,): a mean of the nearby `values` (tried,) of its own kind, lit or not.

    Where there are none, it is the median of that kind.
    """
    result = np.ones(len(places))
    for kind in (False, True):
        known = np.isfinite(values) & (lit[tried] == kind)
        if not known.any():
            continue
        usual = np.median(values[known])
        numbers = np.flatnonzero(lit == kind)
        for some in pieces(len(numbers), _PLACES_AT_ONCE):
            distances = np.abs(places[numbers[some], None] - places[tried[known]])
            weights = np.exp(-0.5 * (distances / (_THROUGHPUT_REACH * fwhm)) ** 2)
            total = weights @ values[known] + _RING_WEIGHT * usual
            result[numbers[some]] = total / (weights.sum(axis=1) + _RING_WEIGHT)
    return result
