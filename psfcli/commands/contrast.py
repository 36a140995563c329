"""The `contrast` command."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask, evenly_chosen
from psfcli.doubts import Quantity, bears_on_limits, total_error, withholding
from psfcli.errors import InputError
from psfcli.injection.saturating import would_saturate
from psfcli.injection.trials import klip_in_place_of, reduce_with
from psfcli.inputs.coronagraph import Transmission
from psfcli.inputs.loader import Loader, load_spectrum
from psfcli.measurement.limit_maps import LimitMap, map_limits, no_map
from psfcli.measurement.limits import (
    HALF,
    Limits,
    coverage_doubt,
    limit_radii,
    measure_limits,
    no_limits,
    on_extended_light,
    ring_places,
)
from psfcli.measurement.recovery import Injector, make_experiment
from psfcli.observation import Observation
from psfcli.phrases import counted
from psfcli.physical.limits import (
    limit_name,
    limit_unit,
    mass_doubts,
    mass_warnings,
    physical_limits,
    shown_limit,
)
from psfcli.physical.photometry import Photometry
from psfcli.physical.star import describe_model, described_star
from psfcli.products.limits import write_limit_map
from psfcli.products.reading import Product
from psfcli.products.repetition import Repetition, describe_star, end_doubts, repetition_of
from psfcli.products.writing import Outcome, finish, write_csv_product
from psfcli.psf.stamps import (
    flux_unit,
    planet_stamps,
    planet_warnings,
    sampling_doubts,
    smear_doubts,
)
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import both
from psfcli.settings.commands import ContrastSettings, HotellingSettings
from psfcli.settings.shared import StarlightSettings

_OF_LIMITS: tuple[Quantity, ...] = ("center", "flux", "psf", "significance")
_ON_A_DISC = (
    "they do not hold on extended light, and are for the rest of each ring",
    "--map gives the limit at each place",
)
_BY_A_SOURCE = (
    "they do not hold at clear sources, without data, or where the noise is far above its ring's",
    "measure --at gives the limit of one place",
)

_ROWS_SHOWN = 5
# How the summary adds to a row.
_PHRASES = {
    "separation_au": "{:.3g} au",
    "mag": "magnitude {:.2f}",
    "mass": "{:.3g} Jupiter masses",
}


class _Measured(NamedTuple):
    """The `map` is there if it was asked for."""

    curve: Limits
    map: LimitMap | None


def run(settings: ContrastSettings, context: Context, loader: Loader) -> Outcome:
    """Repeat a product's own reduction with planets, and write its detection limits."""
    if re.search(r"\.fits?$", str(settings.output), re.IGNORECASE):
        raise InputError("contrast writes a table, not FITS. Give -o a name that ends in .csv")
    repetition = repetition_of(
        settings,
        context,
        loader,
        psf=settings.psf,
        transmission=settings.transmission,
        spectrum=settings.spectrum,
    )
    settings = repetition.with_transmission(settings)
    product = repetition.product
    original = repetition.original
    files = repetition.files
    if isinstance(original, HotellingSettings) and settings.snr != settings.default("snr"):
        raise product.fault("has the Hotelling observer's own S/N. Leave out --snr")
    observation = repetition.loaded.observation

    host = described_star(settings, context, band=repetition.loaded.manifest.first.band())
    settings = dataclasses.replace(settings, band=host.grid.band if host.grid else None)
    psf = repetition.psf(settings.psf, context)
    injector = _injector(settings, original, observation, psf, context)
    pixel_scale = repetition.pixel_scale(settings.pixel_scale, context)
    if withholding(context.doubts, "scale"):
        pixel_scale = None
    settings = dataclasses.replace(settings, fwhm=injector.fwhm, pixel_scale=pixel_scale)
    photometry = repetition.photometry(settings, host, psf, context)
    star = photometry.star_flux
    assert original.inner is not None and original.outer is not None
    radii = limit_radii(original.inner, original.outer, observation.grid, injector.fwhm)
    components = repetition.components

    if withholding(context.doubts, *_OF_LIMITS):
        limits = no_limits(max(len(components), 1), len(radii))
        limit_map = no_map(observation.grid) if settings.map else None
    else:
        limits, limit_map = _measured(settings, repetition, injector, radii, context, loader)
    columns = _columns(
        limits, radii, settings, components=components, star_flux=star.value if star else None
    )
    columns = _without_empty_rows(columns, product, context)
    columns |= _in_physical_units(columns, photometry, injector)
    context.doubt(*mass_doubts(columns, host))
    context.warn(*mass_warnings(columns, host))
    observed = product.observed()._replace(
        star=settings.target or product.target, method=product.command
    )
    write_csv_product(settings, columns, files, context, observed=observed)
    images = _images(limit_map, photometry, injector) if limit_map else {}
    if images:
        # The map has limits where the curve has none.
        of_curve = (_ON_A_DISC[1], _BY_A_SOURCE[1])
        doubts = [doubt for doubt in context.doubts if doubt.remedy not in of_curve]
        own = dataclasses.replace(context, doubts=doubts)
        write_limit_map(settings, images, repetition, own, flux_unit=flux_unit(psf))

    name = limit_name(sigma=settings.sigma, completeness=settings.completeness)
    name += f", {limit_unit(shown_limit(columns), flux_unit=flux_unit(psf))}"
    notes = [doubt.describe() for doubt in context.doubts if bears_on_limits(doubt)]

    summary = [name, *_describe(columns), *notes, *describe_star(star)]
    summary += [*photometry.describe(), *([describe_model(settings)] if host.grid else [])]
    return finish(settings, files, context, summary=summary)


def _prepare_to_plot() -> None:
    """Matplotlib takes half a second to load, which is best spent while other threads work."""
    from psfcli.plots.products import load_fonts

    load_fonts()


def _in_physical_units(
    limits: Mapping[str, Array], photometry: Photometry, injector: Injector
) -> dict[str, Array]:
    """Of a curve or a map. A planet of flux 1 has the injector's spectrum."""
    known = {**limits, "contrast": limits["contrast"] * injector.spectrum.mean()}
    if mjy := photometry.band_mjy(injector.spectrum):
        known["flux_mjy"] = limits["flux"] * mjy
    return physical_limits(known, photometry.star)


def _images(limit_map: LimitMap, photometry: Photometry, injector: Injector) -> dict[str, Array]:
    """(y, x), named as the curve's columns are."""
    star = photometry.star_flux
    images = {"flux": limit_map.flux, "contrast": limit_map.flux / (star.value if star else np.nan)}
    images |= _in_physical_units(images, photometry, injector) | limit_map._asdict()
    return {name: image for name, image in images.items() if star or name != "contrast"}


def _without_empty_rows(
    columns: dict[str, Array], product: Product, context: Context
) -> dict[str, Array]:
    """A limit that is withheld keeps its row, but not one that no planet could reach."""
    kept = np.isfinite(columns["flux"]) | (columns["coverage"] == 0)
    if not kept.any():
        raise product.fault(
            "no injected planet survives its reduction. Use fewer components or a larger --movement"
        )
    if not kept.all():
        context.warn(
            f"there is no limit at {counted(np.count_nonzero(~kept), 'separation')}: "
            "too few apertures, a bright source, or no throughput"
        )
    return {name: values[kept] for name, values in columns.items()}


def _injector(
    settings: ContrastSettings,
    original: StarlightSettings,
    observation: Observation,
    psf: Array | None,
    context: Context,
) -> Injector:
    """The planet's spectrum is this command's if it gives one, else the product's."""
    stamps = planet_stamps(psf, fwhm=original.fwhm or settings.fwhm, stretch=observation.stretch)
    context.warn(*planet_warnings(psf, stamps))
    context.doubt(*sampling_doubts(stamps))
    shortest = observation.stretch.argmin()
    fwhm = settings.fwhm or original.fwhm or stamps[shortest].peak.fwhm
    center_error = total_error(context.doubts, "center") or 0
    context.doubt(*smear_doubts(center_error, observation.angles, fwhm=fwhm))
    spectrum = settings.spectrum
    if not spectrum and isinstance(original, HotellingSettings):
        spectrum = original.spectrum
    return Injector(
        observation=observation,
        stamps=stamps,
        spectrum=load_spectrum(spectrum, observation, context),
        fwhm=fwhm,
    )


def _measured(
    settings: ContrastSettings,
    repetition: Repetition,
    injector: Injector,
    radii: Array,
    context: Context,
    loader: Loader,
) -> _Measured:
    """The context is left with doubts that name the places where they do not hold."""
    quiet = context.quiet()
    mask = repetition.transmission(settings, fwhm=injector.observation.fwhm or injector.fwhm)
    transmission = _on_rings(mask, injector, radii, context)
    is_lit = np.zeros(transmission.shape, bool)
    if (image := _showing_discs(repetition, quiet)) is not None:
        is_lit = on_extended_light(image, injector.observation.grid, radii, fwhm=injector.fwhm)
    experiment = make_experiment(
        injector,
        repetition.method(quiet),
        quiet,
        definition=settings.snr,
        untouched=repetition.untouched(quiet, loader, fwhm=injector.fwhm),
    )
    measure = partial(
        measure_limits,
        experiment,
        radii,
        context,
        sigma=settings.sigma,
        branches=settings.branches,
        completeness=settings.completeness,
        transmission=np.where(is_lit, np.nan, transmission),
    )
    limits = measure() if context.cluster else both(measure, _prepare_to_plot)[0]
    limit_map = None
    if settings.map:
        limit_map = map_limits(
            experiment,
            limits,
            radii,
            injector.observation.grid,
            context,
            sigma=settings.sigma,
            branches=settings.branches,
            completeness=settings.completeness,
            transmission=partial(_passed, mask, injector),
            on_disc=is_lit,
        )
    seen = np.fmin.reduce(limits.flux * limits.transmission)
    saturating = _saturating(seen, ring_places(radii), injector, context)
    spoilt = _saturating_pixels(limit_map, injector, context) if limit_map else np.zeros(0, bool)
    if limit_map:
        limit_map.flux[spoilt] = np.nan
    if not (saturating.any() or spoilt.any()):
        end_doubts(context, "saturation")
    limits = limits.without(saturating)
    excepted = limits.exceptions[limits.best] & np.isfinite(limits.flux[limits.best])[:, None]
    context.doubt(*coverage_doubt(radii, is_lit & ~saturating[:, None], *_ON_A_DISC))
    context.doubt(*coverage_doubt(radii, excepted, *_BY_A_SOURCE))
    return _Measured(limits, limit_map)


def _showing_discs(repetition: Repetition, context: Context) -> Array | None:
    """A north-up image (y, x) of a subtraction; None if none can be made."""
    observation = repetition.loaded.observation
    shape = observation.grid.shape
    if not isinstance(repetition.original, HotellingSettings):
        return repetition.product.image("PRIMARY").reshape(-1, *shape)[0]
    if klip := klip_in_place_of(repetition.original, observation, context):
        with contextlib.suppress(InputError):  # the field turns too little for that
            return reduce_with(observation, (), klip, context).image.reshape(shape)
    return None


def _saturating(seen: Array, places: Array, injector: Injector, context: Context) -> Mask:
    """(n,): where real planets would, as injected ones never do.

    Their fluxes (n,) are as `seen` through any mask, over `places` (n, m).
    """
    if not withholding(context.doubts, "saturation"):
        return np.zeros(len(seen), bool)
    fluxes = np.outer(np.nan_to_num(seen), injector.spectrum)
    return would_saturate(injector.observation, places, fluxes, stamps=injector.stamps)


def _saturating_pixels(limit_map: LimitMap, injector: Injector, context: Context) -> Mask:
    """(y, x): likewise, each over the aperture round it."""
    grid = injector.observation.grid
    known = np.isfinite(limit_map.flux)
    dx, dy = grid.offsets(pixels=np.flatnonzero(known))
    around = injector.fwhm / 2 * np.array([0, 1, 1j, -1, -1j])
    seen = (limit_map.flux * limit_map.transmission)[known]
    known[known] = _saturating(seen, (dx + 1j * dy)[:, None] + around, injector, context)
    return known


def _on_rings(
    mask: Transmission | None, injector: Injector, radii: Array, context: Context
) -> Array:
    """(radius, angle): the transmission, with NaN where it is unknown."""
    shares = _passed(mask, injector, ring_places(radii))
    if mask:
        context.warn(*mask.warnings(radii))
        doubt = mask.doubt()
        context.doubt(*coverage_doubt(radii, np.isnan(shares), doubt.cause, doubt.remedy))
    return shares


def _passed(mask: Transmission | None, injector: Injector, places: Array) -> Array:
    """The share of the planet's light, in the shape of its `places`, dx + i dy."""
    return mask.for_spectrum(places, injector.spectrum) if mask else np.ones(places.shape)


def _columns(
    limits: Limits,
    radii: Array,
    settings: ContrastSettings,
    *,
    components: Sequence[int],
    star_flux: float | None,
) -> dict[str, Array]:
    """Columns (radius,), with the best output at each radius. Contrasts need the `star_flux`."""
    best = limits.best
    flux = limits.flux[best]
    columns = {"separation": radii}
    if settings.pixel_scale:
        columns["separation_arcsec"] = radii * settings.pixel_scale / 1000
    columns["contrast"] = flux / (star_flux or np.nan)
    if star_flux:
        columns["delta_mag"] = -2.5 * np.log10(columns["contrast"])
    if components:
        columns["components"] = np.array(components)[best[0]]
    columns["throughput"] = limits.throughput[best]
    columns["transmission"] = limits.transmission[best]
    columns["noise"] = limits.noise[best]
    columns["threshold"] = limits.threshold[best]
    by_count = dict(zip(components, limits.flux)) if len(components) > 1 else {}
    if star_flux:
        columns |= {f"contrast_k{count}": curve / star_flux for count, curve in by_count.items()}
    if settings.completeness != HALF:
        columns["margin"] = limits.margin[best]
    columns["flux"] = flux
    columns |= {f"flux_k{count}": curve for count, curve in by_count.items()}
    return columns | {"coverage": limits.coverage[best]}


def _describe(columns: Mapping[str, Array]) -> list[str]:
    """A few of those that are given."""
    values = columns[shown_limit(columns)]
    given = np.flatnonzero(np.isfinite(values))
    if not len(given):
        return ["  all are withheld"]
    rows = given[evenly_chosen(len(given), most=_ROWS_SHOWN)]
    lines = []
    for row in rows:
        parts = [f"  {values[row]:.3g} at {columns['separation'][row]:.1f} px"]
        for name, phrase in _PHRASES.items():
            if name in columns and np.isfinite(columns[name][row]):
                parts.append(phrase.format(columns[name][row]))
        lines.append(", ".join(parts))
    return lines
