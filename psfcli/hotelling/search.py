"""A Hotelling search of an observation in memory: its plan, its maps and its candidates."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Mask, ratio
from psfcli.defaults import reference_rule, resolve
from psfcli.detection.candidates import OF_FLUXES, Candidates, candidate_table, vetted
from psfcli.detection.false_alarms import (
    field_chances,
    gaussian_sigma,
    null_maps,
    snr_with_negated_angles,
    wrong_sign_doubts,
)
from psfcli.detection.snr import SnrMap, ring_freedom, ring_spread
from psfcli.detection.time_bins import BinSums, TimeBins, mean_angles
from psfcli.detection.vetting import (
    SIDE_LOBE,
    cutouts_at,
    evidence_in_time,
    evidence_of_gaps,
    evidence_of_shape,
    side_lobes,
)
from psfcli.doubts import Doubt, total_error
from psfcli.errors import InputError
from psfcli.geometry.sampling import Interpolator, find_peaks, ring_mean, spline_peak
from psfcli.geometry.sky import Grid, total_rotation
from psfcli.hotelling.flux_maps import Maps, View, make_maps, without_drawing
from psfcli.hotelling.gridding import grid_frames
from psfcli.hotelling.observer import Observer, Statistic
from psfcli.hotelling.planet import PlanetModel, Wings
from psfcli.hotelling.removal import SourceFit
from psfcli.hotelling.stored import PixelCovariance
from psfcli.hotelling.training import SpeckleModel
from psfcli.observation import Observation
from psfcli.psf.stamps import (
    least_flux_error,
    planet_stamps,
    planet_warnings,
    sampling_doubts,
    smear_doubts,
)
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import both
from psfcli.settings.commands import HotellingSettings

_SURROUND = 2.0  # FWHM of data used past the outer radius, so that a planet there is whole
_LEAST_ARC = 0.25  # FWHM; a planet that moves less is almost all in the mean image
_CANDIDATE_SPACING = 0.75  # FWHM
_CANDIDATE_CLIMB = 0.7  # pixels: from the highest pixel to its corner
_MOST_GAIN = 1.2  # the factor by which a fit can raise the S/N of a peak of noise
_ALWAYS_VETTED = 4  # S/N; whatever the threshold, a fit must pass to be drawn
_COPIES_ON_DEVICE = 7  # of the frames: themselves, a pass's two, and the residuals of earlier ones
_LEAST_WEIGHT = 0.1  # of its ring's, for a place in a null map to count


@dataclass(frozen=True, eq=False)
class Search:
    """North-up maps (y, x) that are NaN outside the region, with fluxes in multiples of the PSF.

    Only the fitted sources that passed every check are drawn in `snr` and `flux`.

    settings: with every default filled in.
    candidates: the columns of the product's table, by name.
    image: what the speckle model leaves, with no source fitted or drawn, in the frames' units.
    cutouts: (candidate, y, x), what the data hold round each.
    residuals: (time, [wavelength,] y, x), what the speckle model leaves, with the fitted sources
        whole; None with `no_residuals`.
    doubts: what reading and searching could not settle. The candidates allow for them.
    """

    settings: HotellingSettings
    snr: Array
    flux: Array
    flux_error: Array
    candidates: Candidates
    residuals: Array | None
    warnings: tuple[str, ...]
    image: Array
    cutouts: Array
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True, eq=False)
class SearchPlan:
    """Resolved settings, and the models that they describe."""

    settings: HotellingSettings
    planet: PlanetModel
    speckles: SpeckleModel


def plan_search(
    settings: HotellingSettings,
    observation: Observation,
    context: Context,
    *,
    spectrum: Array,
    telemetry: Array | None = None,
    stored: PixelCovariance | None = None,
) -> SearchPlan:
    """Fill in the defaults. The keywords hold what the files in the settings do."""
    if stored is None:
        settings = resolve(settings, observation, context)
    else:
        settings = _resolve_within(stored, settings, observation, context)
    if not settings.fwhm:
        raise InputError("the planet's shape is unknown: give --psf, or --fwhm for a Gaussian")
    stamps = planet_stamps(observation.psf, fwhm=settings.fwhm, stretch=observation.stretch)
    context.warn(*planet_warnings(observation.psf, stamps))
    context.doubt(*sampling_doubts(stamps))
    wings = Wings.of(stamps)
    if settings.highpass:
        stamps = [stamp.high_passed(settings.highpass) for stamp in stamps]
    planet = PlanetModel(stamps=stamps, spectrum=spectrum, fwhm=settings.fwhm, wings=wings)
    speckles = SpeckleModel(
        patch_radii=settings.patch_radius,
        rule=reference_rule(settings),
        telemetry=telemetry,
        stored=stored,
    )
    return SearchPlan(settings, planet, speckles)


def search_observation(observation: Observation, plan: SearchPlan, context: Context) -> Search:
    """Search an observation that has been through the plan's high-pass filter."""
    context.doubt(*observation.doubts)
    return search_by(*make_observer(observation, plan, context), plan.settings, context)


def search_by(
    observer: Observer, region: Mask, settings: HotellingSettings, context: Context
) -> Search:
    """The rest of a search, after `make_observer`."""
    assert settings.inner is not None and settings.outer is not None
    maps = make_maps(observer, region, context, inner=settings.inner, outer=settings.outer)

    def residual_cube() -> Array | None:
        if settings.no_residuals:
            return None
        frames = observer.frames
        residuals = maps.last.residuals
        assert residuals is not None
        for batch in frames.batches(np.arange(frames.science)):
            # Indexing lets a scratch file give back its pages.
            frames.add_sources(residuals[:], batch, maps.removed, observer.planet, numbers=batch)
        cube = frames.on_detector(residuals, maps.region, context)
        return cube[:, 0] if cube.shape[1] == 1 else cube

    found, residuals = both(
        functools.partial(_with_candidates, maps, observer, settings, context), residual_cube
    )
    return dataclasses.replace(found, residuals=residuals)


def make_observer(
    observation: Observation, plan: SearchPlan, context: Context
) -> tuple[Observer, Mask]:
    """The first part of a search: the observer, and the pixels (y, x) that are its positions."""
    settings = plan.settings
    inner = settings.inner
    outer = settings.outer
    assert inner is not None and outer is not None
    modes = plan.speckles.rule.modes
    reach = outer + _SURROUND * plan.planet.fwhm
    with context.stage("gathering"):
        frames = grid_frames(observation, modes, context, inner=inner, reach=reach)
        device = context.device
        if device and not plan.speckles.suits_device:
            context.warn(
                "with --movement, --exclusion-angle or --covariance the patches are solved one "
                "by one, which the processor did in place of the GPU"
            )
        elif device and device.keeps(_COPIES_ON_DEVICE * frames.values.nbytes):
            frames = frames.on_device()
    radii = observation.grid.radii()
    region = (radii >= inner) & (radii < outer)
    if not region.any() or not frames.has_data.any():
        raise InputError(
            f"no data that vary lie between --inner {inner:g} and --outer {outer:g}. "
            "Change those or --center"
        )
    dx, dy = observation.grid.offsets(pixels=np.flatnonzero(region))
    observer = Observer(frames, plan.planet, plan.speckles, context, dx=dx, dy=dy)
    arc = inner * np.radians(total_rotation(observation.angles))
    if settings.mode == "adi" and arc < _LEAST_ARC * plan.planet.fwhm:
        context.warn(f"a planet at the inner edge moves only {arc:.2g} px, so little shows there")
    return observer, region


def _resolve_within(
    stored: PixelCovariance, settings: HotellingSettings, observation: Observation, context: Context
) -> HotellingSettings:
    """By default the search covers what the stored covariance does."""
    radii = np.hypot(*stored.grid.offsets(pixels=stored.pixels))
    outer = settings.outer or min(float(radii.max()), observation.grid.inscribed_radius)
    bounded = dataclasses.replace(settings, outer=outer)
    resolved = resolve(bounded, observation, context, stored_covariance=True)
    assert resolved.inner is not None
    if settings.inner is None and resolved.inner < radii.min() < outer:
        return dataclasses.replace(resolved, inner=float(radii.min()))
    return resolved


def _with_candidates(
    maps: Maps, observer: Observer, settings: HotellingSettings, context: Context
) -> Search:
    """All but the residuals. Peaks are measured on the maps, and vetted on the data themselves."""
    threshold = settings.threshold
    observation = observer.frames.observation
    grid = Grid(observation.grid.shape, observation.grid.center)
    fwhm = maps.fwhm
    snr_map = ratio(maps.flux, maps.error)
    known = np.isfinite(snr_map)
    columns, poor, bright = _measured(maps, snr_map, min(threshold, _ALWAYS_VETTED))
    x = columns["X"]
    y = columns["Y"]
    snr = columns["SNR"]
    radii, _ = grid.polar(x, y)
    freedom = ring_freedom(radii, fwhm)
    coverage = grid.as_images(maps.coverage, maps.region)

    def image_of(view: View) -> Array:
        return np.where(known, grid.as_images(view.north_up, maps.region), np.nan)

    def time_bins_of(statistic: Statistic) -> TimeBins:
        return _time_bins(statistic, observer, maps.region, known, grid)

    snr_of = functools.partial(_snr_of_sums, grid=grid, fwhm=fwhm)
    image = image_of(maps.untouched)
    cutouts = cutouts_at([image] * len(x), x, y, fwhm)
    # Whitening learns a bright source and distorts it, so that is judged without.
    plain = maps.plain if bright.any() else None
    if plain is not None:
        cutouts[bright] = cutouts_at([image_of(plain)] * len(x), x, y, fwhm)[bright]

    def evidence() -> dict[str, Array]:
        with context.stage("vetting"):
            time_bins = time_bins_of(maps.untouched.statistic)
            in_time = evidence_in_time(time_bins, x, y, snr)
            if plain is not None:
                unwhitened = evidence_in_time(time_bins_of(plain.statistic), x, y, snr)
                for name, values in unwhitened.items():
                    in_time[name][bright] = values[bright]
            best = float(snr.max(initial=_ALWAYS_VETTED))
            wrong_sign = wrong_sign_doubts(best, *snr_with_negated_angles(time_bins, snr_of))
            context.doubt(*wrong_sign)
            context.warn(*map(str, wrong_sign))
            gaps = evidence_of_gaps(known, coverage, grid, x, y)
            return in_time | evidence_of_shape(cutouts, fwhm) | gaps

    def calibration() -> Array:
        with context.stage("vetting"):
            without_sources = time_bins_of(maps.last if maps.fits else maps.untouched.statistic)
            found = SnrMap(snr_map, ring_freedom(grid.radii(), fwhm))
            nulls = null_maps(without_sources, found, snr_of, fwhm)
            sigma = gaussian_sigma(columns.pop("unfitted"), freedom)
            return field_chances(nulls, coverage, grid, sigma=sigma, radii=radii, fwhm=fwhm)

    checks, columns["FAP_FIELD"] = both(evidence, calibration)
    columns |= checks
    failed = {SIDE_LOBE: side_lobes(snr_map, grid, x, y, snr), "poor fit": poor}
    columns = vetted(columns, grid, freedom=freedom, fwhm=fwhm, failed=failed)
    # The product does not keep this one: `measure` may be given a better error of the centre.
    smear = smear_doubts(total_error(context.doubts, "center") or 0, observation.angles, fwhm=fwhm)
    doubts = (*context.doubts, *smear)
    candidates, rows = candidate_table(
        columns, doubts, threshold=threshold, fwhm=fwhm, pixel_scale=settings.pixel_scale
    )
    least_error = least_flux_error(fwhm) * candidates["FLUX"]
    candidates["FLUX_ERR"] = np.maximum(candidates["FLUX_ERR"], least_error)
    shown_snr, flux, flux_error = without_drawing(maps, _failed_fits(maps, columns))
    systematic = total_error(doubts, *OF_FLUXES) or 0
    if np.isnan(systematic):
        flux = np.full(grid.shape, np.nan)
    shown = np.nan_to_num(flux)
    flux_error = np.maximum(
        np.hypot(flux_error, systematic * shown), least_flux_error(fwhm) * shown
    )
    return Search(
        settings=settings,
        snr=shown_snr,
        flux=flux,
        flux_error=flux_error,
        candidates=candidates,
        residuals=None,
        warnings=tuple(context.warnings),
        image=image,
        cutouts=cutouts[rows],
        doubts=doubts,
    )


def _failed_fits(maps: Maps, peaks: Candidates) -> list[SourceFit]:
    passed = peaks["CAUTION"] == ""
    places = set(zip(peaks["X"][passed], peaks["Y"][passed]))
    return [fit for fit in maps.fits if (fit.x, fit.y) not in places]


def _measured(maps: Maps, snr_map: Array, threshold: float) -> tuple[dict[str, Array], Mask, Mask]:
    """The columns, strongest first; which fits are poor; and which sources are bright.

    A fitted source keeps its fitted position.
    """
    places = []
    for column, row in find_peaks(
        snr_map, threshold=threshold, spacing=_CANDIDATE_SPACING * maps.fwhm
    ):
        fitted = [
            (source.x, source.y)
            for source in maps.fits
            if np.hypot(column - source.x, row - source.y) < maps.fwhm / 2
        ]
        place = fitted[0] if fitted else spline_peak(snr_map, column, row, reach=_CANDIDATE_CLIMB)
        if place not in places:
            places.append(place)
    x, y = np.reshape(places, (-1, 2)).T
    flux = Interpolator(maps.flux).at(x, y, extrapolate=True)
    error = Interpolator(maps.error, order=1).at(x, y, extrapolate=True)
    snr = ratio(flux, error, otherwise=0)

    # A fit raises a peak of noise too, and the null maps have no fits.
    unfitted = snr.copy()
    misfit = np.full(len(x), np.nan)
    poor = np.zeros(len(x), bool)
    bright = np.zeros(len(x), bool)
    for source in maps.fits:
        own = (x == source.x) & (y == source.y)
        misfit[own] = source.unexplained
        poor[own] = source.poor
        bright[own] = source.bright
        if not source.bright:
            unfitted[own] = np.clip(source.first_snr, snr[own] / _MOST_GAIN, snr[own])
        if source.plain_error is not None:
            flux[own] = source.flux
            error[own] = source.plain_error
        error[own] *= np.hypot(1, source.unsettled)
    columns = {
        "X": x,
        "Y": y,
        "SNR": snr,
        "FLUX": flux,
        "FLUX_ERR": error,
        "POS_ERR": maps.peak_width * ratio(error, flux),
        "MISFIT": misfit,
        "unfitted": unfitted,
    }
    rows = np.argsort(-snr, kind="stable")[: np.count_nonzero(snr >= threshold)]
    return {name: values[rows] for name, values in columns.items()}, poor[rows], bright[rows]


def _time_bins(
    statistic: Statistic, observer: Observer, region: Mask, known: Mask, grid: Grid
) -> TimeBins:
    """b and a through the sequence, scaled so that each ring's weight is of order 1."""
    assert statistic.by_time_bin is not None
    signal, weight = statistic.by_time_bin
    usual = ring_mean(weight.sum(axis=0), grid.radii()[region])
    scaled = np.array([ratio(signal, np.sqrt(usual.clip(0))), ratio(weight.clip(0), usual)], "f4")
    maps = grid.as_images(scaled, region, dtype=np.float32)
    maps[..., ~known] = np.nan
    angles = mean_angles(observer.frames.observation.angles, observer.time_bin_of_exposure)
    return TimeBins(signal=maps[0], weight=maps[1], angles=angles, grid=grid)


def _snr_of_sums(sums: BinSums, *, grid: Grid, fwhm: float) -> SnrMap:
    """b/√a over its spread round the ring, as in the search's own map."""
    radii = grid.radii()
    region = sums.weight > _LEAST_WEIGHT
    snr = np.full(grid.shape, np.nan)
    if region.any():
        values = sums.signal[region] / np.sqrt(sums.weight[region])
        snr[region] = ratio(values, ring_spread(values, radii[region], fwhm))
    return SnrMap(snr, ring_freedom(radii, fwhm))
