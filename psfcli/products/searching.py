"""A Hotelling search as users get it.

Beforehand, the files that it reads besides its frames are checked against those. Afterwards, its
fluxes are corrected for what the coronagraph took, or withheld if the detector saturated.
"""

import dataclasses
from pathlib import Path

import numpy as np

from psfcli.arrays import Array, pieces, ratio
from psfcli.doubts import withholding
from psfcli.errors import InputError
from psfcli.geometry.sky import Grid
from psfcli.hotelling.planet import PlanetModel
from psfcli.hotelling.search import Search, SearchPlan, plan_search, search_observation
from psfcli.hotelling.stored import PixelCovariance, frame_digest
from psfcli.injection.saturating import detector_ceiling
from psfcli.inputs.coronagraph import Transmission
from psfcli.inputs.instruments.own import made_by
from psfcli.inputs.loader import Loaded, load_spectrum
from psfcli.inputs.manifest import Manifest
from psfcli.inputs.telemetry import read_telemetry
from psfcli.observation import Observation
from psfcli.products.pixel_covariance import CovarianceFile, setup_cards
from psfcli.products.reading import Product
from psfcli.runtime.context import Context
from psfcli.settings.commands import HotellingSettings

_MATRICES = 3  # held while a stored covariance is read
_WHOLE_PIXELS = 0.25  # how far from whole pixels apart the two stars may be
_SPARE_EXPOSURES = 3  # that the telemetry must leave unexplained: the mean, and two for a variance
_NEAR_CEILING = 0.5  # of the frames' highest value; the fit to a source's rim is about as high
_SPOILT = (
    "FLUX",
    "FLUX_ERR",
    "FLUX_ERR_NOISE",
    "POS_ERR",
    "PA_ERR",
    "SEP_ARCSEC",
    "SEP_ARCSEC_ERR",
)
_PLACES_AT_ONCE = 2000  # each is followed through the frames of every channel


def plan_from_files(settings: HotellingSettings, loaded: Loaded, context: Context) -> SearchPlan:
    """The search that the settings describe, with their covariance, telemetry and spectrum."""
    stored = None
    if settings.covariance:
        stored = _stored_covariance(Path(settings.covariance), settings, loaded, context)
    telemetry = None
    if settings.condition_on:
        telemetry = _telemetry(settings.condition_on, loaded.manifest, stored, context)
    spectrum = load_spectrum(settings.spectrum, loaded.observation, context)
    return plan_search(
        settings, loaded.observation, context, spectrum=spectrum, telemetry=telemetry, stored=stored
    )


def corrected_search(
    filtered: Observation,
    plan: SearchPlan,
    context: Context,
    *,
    unfiltered: Observation,
    transmission: Transmission | None,
) -> Search:
    """Search frames that have been through the plan's high-pass filter, and correct the fluxes."""
    found = search_observation(filtered, plan, context)
    found = _without_saturated(found, unfiltered, plan.planet)
    if transmission is None:
        return found
    context.warn(*transmission.warnings(np.array([plan.settings.inner, plan.settings.outer])))
    found = _behind_mask(found, transmission, unfiltered.grid, spectrum=plan.planet.spectrum)
    context.doubt(*(doubt for doubt in found.doubts if doubt.quantity == "mask"))
    return dataclasses.replace(found, warnings=tuple(context.warnings))


def _behind_mask(
    found: Search, transmission: Transmission, grid: Grid, *, spectrum: Array
) -> Search:
    """Fluxes are NaN where the transmission is unknown. The S/N does not depend on it."""

    def shares_at(x: Array, y: Array) -> Array:
        places = x - grid.center[0] + 1j * (y - grid.center[1])
        shares = np.empty(len(places))
        for some in pieces(len(places), _PLACES_AT_ONCE):
            by_channel = transmission.mean_at(places[some])
            shares[some] = np.average(by_channel, axis=0, weights=np.abs(spectrum))
        return shares

    def corrected(flux: Array, error: Array, share: Array) -> tuple[Array, Array]:
        return ratio(flux, share), ratio(np.hypot(error, flux * transmission.error(share)), share)

    table = dict(found.candidates)
    share = table["TRANSMISSION"] = shares_at(table["X"], table["Y"])
    table["FLUX"], table["FLUX_ERR"] = corrected(table["FLUX"], table["FLUX_ERR"], share)
    table["FLUX_ERR_NOISE"] = ratio(table["FLUX_ERR_NOISE"], share)

    y, x = np.nonzero(np.isfinite(found.snr))
    shares = np.full(grid.shape, np.nan)
    shares[y, x] = shares_at(x, y)
    flux, error = corrected(found.flux, found.flux_error, shares)
    is_unknown = np.isnan(shares[y, x]).any() or np.isnan(share).any()
    doubts = (*found.doubts, transmission.doubt()) if is_unknown else found.doubts
    return dataclasses.replace(found, flux=flux, flux_error=error, candidates=table, doubts=doubts)


def _without_saturated(found: Search, observation: Observation, planet: PlanetModel) -> Search:
    """A source that saturates has lost its core, so what is fitted is a part of its rim."""
    if not withholding(observation.doubts, "saturation"):
        return found
    ceiling = np.fmax.reduce(detector_ceiling(observation.cube))
    height = planet.heights.max()
    table = dict(found.candidates)
    is_rim = (table["FLUX"] * height > _NEAR_CEILING * ceiling) & (table["EDGE"] <= planet.fwhm)
    table |= {name: np.where(is_rim, np.nan, table[name]) for name in _SPOILT if name in table}
    cautions = ["; ".join(filter(None, ["saturated", each])) for each in table["CAUTION"]]
    table["CAUTION"] = np.where(is_rim, np.array(cautions, str), table["CAUTION"])
    return dataclasses.replace(found, candidates=table)


def _telemetry(
    source: str, manifest: Manifest, stored: PixelCovariance | None, context: Context
) -> Array:
    """(time, quantity), in the order of the stored covariance's quantities if it has any."""
    fact = read_telemetry(source, manifest.science, "--condition-on")
    context.warn(*fact.warnings)
    names = tuple(fact.value)
    if stored is not None and stored.telemetry:
        if set(stored.telemetry) != set(names):
            raise InputError(
                f"the --covariance was made against {', '.join(stored.telemetry)}, "
                f"but --condition-on gives {', '.join(names)}. "
                "Give the same"
            )
        names = stored.telemetry
    elif len(names) > manifest.exposures - _SPARE_EXPOSURES:
        raise InputError(
            f"{len(names)} quantities would explain all of {manifest.exposures} frames. "
            "Give --condition-on fewer"
        )
    return np.column_stack([fact.value[name] for name in names])


def _stored_covariance(
    path: Path, settings: HotellingSettings, loaded: Loaded, context: Context
) -> PixelCovariance:
    file = CovarianceFile(path)
    file.check_setup(setup_cards(loaded.manifest))
    observation = loaded.observation
    excludes_frames = settings.movement or settings.exclusion_angle
    if observation.channels > 1 or observation.library is not None or excludes_frames:
        raise InputError(
            "--covariance replaces the frames' own statistics: "
            "it takes one channel, and no --reference, --movement or --exclusion-angle"
        )
    context.workspace.require(
        _MATRICES * 8 * file.pixels**2,
        purpose=f"the covariance in {path.name}",
        remedy="Make it over fewer pixels",
    )
    stored = file.read()
    grid = observation.grid
    if stored.highpass != (settings.highpass or 0) or stored.grid.mirrored != grid.mirrored:
        parity = "--mirror" if stored.grid.mirrored else "--no-mirror"
        raise file.fault(
            f"was made with --highpass {stored.highpass:g} and {parity}. Give the same"
        )
    if loaded.prepared.sequence.findings.star.moved and file.assumes_center():
        raise file.fault(
            "takes the star to be at the middle pixel, and in these frames it is not. "
            "Make it from a product of psfcli prepare, or give both the same --center"
        )
    shift = np.subtract(grid.center, stored.grid.center)
    if stored.grid.shape != grid.shape or np.abs(shift - shift.round()).max() > _WHOLE_PIXELS:
        raise file.fault(
            f"is of frames {stored.grid.shape} with the star at {stored.grid.center}, "
            f"and these are {grid.shape} with it at {grid.center}. "
            "Check --center, or use another --covariance"
        )
    if _holds_frames(file, stored, loaded):
        raise file.fault(
            "holds the frames that are searched, so their planets would pass for speckles. "
            "Take them out with psfcli cov --remove, or leave out --covariance"
        )
    return stored


def _holds_frames(file: CovarianceFile, stored: PixelCovariance, loaded: Loaded) -> bool:
    """By their files, by the files that those were made from, or by their pixels."""
    searched = list(loaded.files)
    if made_by(loaded.manifest.first.file) in ("prepare", "inject"):
        searched += Product(loaded.manifest.first.file.path).files()
    sources = {each.sha256 for each in file.files(table="SOURCES")}
    if any(each.role == "science" and each.sha256 in sources for each in searched):
        return True
    rows = (frames[0].ravel()[stored.pixels] for frames in loaded.observation.cube)
    return not set(stored.digests).isdisjoint(frame_digest(row.astype(float)) for row in rows)
