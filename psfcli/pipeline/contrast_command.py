"""The `contrast` command."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array, ratio
from psfcli.detection.contrast import (
    ApertureExperiment,
    Experiment,
    FluxMapExperiment,
    Limits,
    Planets,
    measure_limits,
)
from psfcli.detection.injection import inject, make_stamps
from psfcli.detection.peaks import student_threshold
from psfcli.detection.snr import detect, disc_weights
from psfcli.errors import InputError
from psfcli.geometry.sky import sky_offset
from psfcli.geometry.stamps import Stamp
from psfcli.io.atomic import whole_file
from psfcli.io.csvfile import write_csv
from psfcli.io.provenance import Product, config_text, path_text
from psfcli.io.psf import read_psf
from psfcli.io.quantities import read_transmission
from psfcli.io.writer import printable
from psfcli.observation import Observation
from psfcli.pipeline.loader import (
    Loaded,
    Loader,
    fingerprints,
    high_passed,
    side_files,
    spectrum_of,
)
from psfcli.pipeline.outcome import Outcome, finish, outputs, protect_inputs
from psfcli.pipeline.reduction import reduce_resolved
from psfcli.pipeline.replay import changes_since
from psfcli.runtime.context import Context
from psfcli.settings.commands import (
    ContrastSettings,
    HotellingSettings,
    ReductionSettings,
    SearchSettings,
)
from psfcli.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REAL_SOURCE = 4.0  # Gaussian-equivalent σ from which a source is kept out of the noise


def run_contrast(settings: ContrastSettings, context: Context, loader: Loader) -> Outcome:
    if re.search(r"\.fits?$", str(settings.output), re.IGNORECASE):
        raise InputError("contrast writes a table, not FITS. Give -o a name that ends in .csv")
    product = Product(Path(str(settings.product)))
    made = product.settings()
    if not isinstance(made, SearchSettings):
        raise product.fault(
            f"is a {product.command} product. Give contrast one of klip, loci or hotelling"
        )
    made = dataclasses.replace(made, no_residuals=True)
    if changed := changes_since(made, product.inputs()):
        raise product.fault(f"cannot be repeated: {changed[0]}. Make the product again")
    loaded = loader.load(made, context.quiet())
    extra = side_files(
        product=settings.product,
        psf=settings.psf,
        transmission=settings.transmission,
        spectrum=settings.spectrum,
    )
    files = list(
        {file.path: file for file in product.inputs() + fingerprints(extra, context)}.values()
    )
    protect_inputs(settings, (file.path for file in files))

    trials = _Trials(settings, made, loaded, context)
    scale = settings.pixel_scale or made.pixel_scale
    settings = dataclasses.replace(settings, fwhm=trials.fwhm, pixel_scale=scale)
    radii = trials.radii()
    transmission = _transmission(settings, radii, context)
    limits = measure_limits(trials.experiment(), radii, settings.sigma, settings.branches, context)
    columns = _columns(limits, radii, transmission, settings, getattr(made, "components", ()))
    if not len(columns["separation"]):
        raise product.fault(
            "no injected planet survives its reduction. Use fewer components or a larger --movement"
        )
    if lost := len(radii) - len(columns["separation"]):
        context.warn(
            f"{lost} separations have no limit: too few apertures, a bright source, or no "
            "throughput"
        )

    table, *_, provenance = outputs(settings)
    write_csv(
        table,
        list(columns),
        zip(*(values.tolist() for values in columns.values())),
        settings.overwrite,
    )
    notes = [
        f"psfcli {__version__}",
        *(f"{f.role} {path_text(f.path)} sha256 {f.sha256}" for f in files),
    ]
    notes += [f"Warning: {printable(warning)}" for warning in context.warnings]
    with whole_file(provenance, settings.overwrite) as stream:
        stream.write(
            ("".join(f"# {note}\n" for note in notes) + config_text(settings, table.stem)).encode()
        )

    def draw() -> "Figure":
        from psfcli.plots.curves import contrast_figure

        return contrast_figure(columns, settings, product.command, loaded.sequence.first.target())

    shown = np.unique(np.linspace(0, len(columns["separation"]) - 1, 5).astype(int))
    unit = "the PSF" if settings.star_flux == 1 else "the star"
    summary = [f"{settings.sigma:g}σ limits, in multiples of {unit}"]
    summary += [
        f"  {columns['contrast'][row]:.3g} at {columns['separation'][row]:.1f} px" for row in shown
    ]
    return finish(settings, files, summary, draw, context)


class _Trials:
    """A product's own reduction, to be repeated with planets."""

    def __init__(
        self, settings: ContrastSettings, made: SearchSettings, loaded: Loaded, context: Context
    ) -> None:
        self._made, self._loaded, self._context = made, loaded, context.quiet()
        observation, psf = loaded.observation, loaded.sequence.psf
        if settings.psf:
            images = read_psf(Path(settings.psf), observation.channels)
            context.warn(*images.warnings)
            psf = images.value
        if psf is None:
            raise InputError("the planets' shape and flux unit are unknown: give --psf")
        self._stamps = make_stamps(psf, observation, 0)
        self.fwhm = (
            settings.fwhm or made.fwhm or self._stamps[observation.stretch.argmin()].peak.fwhm
        )
        self._spectrum = spectrum_of(
            settings.spectrum or getattr(made, "spectrum", None), observation, context
        )

    def radii(self) -> Array:
        """One FWHM apart, with each aperture inside the zones."""
        assert self._made.inner is not None and self._made.outer
        first = max(self._made.inner + self.fwhm / 2, self.fwhm)
        last = (
            min(self._made.outer, self._loaded.observation.field.inscribed_radius) - self.fwhm / 2
        )
        if last < first:
            raise InputError(
                f"the product's zones are narrower than an aperture of {self.fwhm:g} px. Check "
                "--fwhm"
            )
        return np.linspace(first, last, round((last - first) / self.fwhm) + 1)

    def _with(self, planets: Planets) -> Observation:
        observation = inject(
            self._loaded.observation, self._stamps, self._spectrum, planets, self._context
        )
        return high_passed(observation, self._made.highpass, self._context)

    def experiment(self) -> Experiment:
        if isinstance(self._made, HotellingSettings):
            return self._flux_maps(self._made)
        assert isinstance(self._made, ReductionSettings)
        return self._apertures(self._made)

    def _unit(self, stamps: list[Stamp], spectrum: Array) -> float:
        """The sum in one aperture of a planet of flux 1, averaged over the channels."""
        disc = disc_weights(self.fwhm)
        dy, dx = np.indices(disc.shape, float) - len(disc) // 2
        return float(np.mean([(stamp.at(dx, dy) * disc).sum() for stamp in stamps] * spectrum))

    def _apertures(self, made: ReductionSettings) -> Experiment:
        field = self._loaded.observation.field

        def reduce(planets: Planets) -> Array:
            return reduce_resolved(self._with(planets), made, self._context).image.reshape(
                -1, *field.shape
            )

        images = reduce(())
        found = detect(images, field, self.fwhm, _REAL_SOURCE)[1]
        real = found["SNR"] > student_threshold(_REAL_SOURCE, found["APERTURES"] - 1)
        places = [*zip(found["SEP"][real], found["PA"][real]), *(mask[:2] for mask in made.mask)]
        sources = np.column_stack(sky_offset(*np.reshape(places, (-1, 2)).T))
        return ApertureExperiment(
            reduce, images, field, self.fwhm, self._unit(self._stamps, self._spectrum), sources
        )

    def _flux_maps(self, made: HotellingSettings) -> Experiment:
        from psfcli.pipeline.hotelling_command import prepare, search_with

        made, model = prepare(made, self._loaded, self._context)
        # The product's flux unit is its own template, which need not be the PSF given here.
        templates = make_stamps(self._loaded.sequence.psf, self._loaded.observation, model.fwhm)
        unit = self._unit(templates, model.spectrum) / self._unit(self._stamps, self._spectrum)

        def reduce(planets: Planets) -> Array:
            return search_with(made, model, self._with(planets), self._context).flux * unit

        plain = search_with(made, model, self._with(()), self._context)
        return FluxMapExperiment(
            reduce,
            plain.flux * unit,
            plain.flux_error * unit,
            self._loaded.observation.field,
            model.fwhm,
        )


def _transmission(settings: ContrastSettings, radii: Array, context: Context) -> Array:
    if not settings.transmission:
        return np.ones(len(radii))
    table = read_transmission(settings.transmission, settings.pixel_scale)
    separations, passed = table.value
    context.warn(*table.warnings)
    if radii[0] < separations[0] or radii[-1] > separations[-1]:
        context.warn(
            f"{table.origin} covers {separations[0]:.3g} to {separations[-1]:.3g} px; its end "
            "values were used beyond"
        )
    return np.interp(radii, separations, passed)


def _columns(
    limits: Limits,
    radii: Array,
    transmission: Array,
    settings: ContrastSettings,
    counts: tuple[int, ...],
) -> dict[str, Array]:
    curves = ratio(limits.flux, transmission * settings.star_flux)
    best = np.where(np.isnan(curves), np.inf, curves).argmin(axis=0), np.arange(len(radii))
    columns = {"separation": radii}
    if settings.pixel_scale:
        columns["separation_arcsec"] = radii * settings.pixel_scale / 1000
    columns["contrast"] = curves[best]
    if settings.star_flux != 1 or not (curves[best] > 1).any():  # else the PSF is not the star
        columns["delta_mag"] = -2.5 * np.log10(curves[best])
    if counts:
        columns["components"] = np.array(counts)[best[0]]
    columns |= {"throughput": limits.throughput[best], "transmission": transmission}
    columns |= {"noise": limits.noise[best], "threshold": limits.threshold[best]}
    if len(counts) > 1:
        columns |= {f"contrast_k{count}": curve for count, curve in zip(counts, curves)}
    return {name: values[np.isfinite(curves[best])] for name, values in columns.items()}
