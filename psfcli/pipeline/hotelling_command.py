"""The `hotelling` command."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array
from psfcli.detection.hotelling import Search, search
from psfcli.detection.injection import make_stamps
from psfcli.detection.library import PixelLibrary
from psfcli.detection.model import Model
from psfcli.errors import InputError
from psfcli.geometry.sky import total_rotation
from psfcli.io.cards import science_cards, unit_cards
from psfcli.io.library import LibraryFile, setup_cards
from psfcli.io.telemetry import read_telemetry
from psfcli.io.writer import Card, Columns, Image
from psfcli.observation import Observation
from psfcli.pipeline.candidates import candidates_table, marks, summarise_candidates
from psfcli.pipeline.loader import Loaded, Loader, fingerprints, side_files, spectrum_of
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.pipeline.reduce_command import describe, frames_table, sky_cards
from psfcli.pipeline.reduction import reference_rule
from psfcli.pipeline.resolve import resolve
from psfcli.runtime.context import Context
from psfcli.settings.commands import HotellingSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prepare(
    settings: HotellingSettings, loaded: Loaded, context: Context
) -> tuple[HotellingSettings, Model]:
    """Resolved settings, and the model that they describe."""
    observation, sequence = loaded.observation, loaded.sequence
    library = _library(settings, loaded, context) if settings.covariance else None
    if library is None:
        settings = resolve(settings, observation, context)
    else:
        # A stored covariance stands in for a library of frames, and bounds the region.
        radii = np.hypot(*library.field.offsets(library.pixels))
        inner, outer = (
            settings.inner,
            settings.outer or min(float(radii.max()), observation.field.inscribed_radius),
        )
        settings = resolve(
            dataclasses.replace(settings, outer=outer),
            dataclasses.replace(observation, library=observation.cube[:1]),
            context.quiet(),
        )
        if inner is None and settings.inner is not None and settings.inner < radii.min() < outer:
            settings = dataclasses.replace(settings, inner=float(radii.min()))
    if not settings.fwhm:
        raise InputError("the planet's shape is unknown: give --psf, or --fwhm for a Gaussian")

    telemetry = None
    if settings.condition_on:
        series = read_telemetry(settings.condition_on, sequence.science, "--condition-on")
        context.warn(*series.warnings)
        telemetry = _in_order(series.value, library)
        if telemetry.shape[1] > observation.exposures - 3 and not (library and library.telemetry):
            raise InputError(
                f"{telemetry.shape[1]} quantities would explain all of {observation.exposures} "
                "frames. Give --condition-on fewer"
            )
    stamps = make_stamps(sequence.psf, observation, settings.fwhm)
    stamps = (
        [stamp.high_passed(settings.highpass) for stamp in stamps] if settings.highpass else stamps
    )
    spectrum = spectrum_of(settings.spectrum, observation, context)
    model = Model(
        stamps,
        spectrum,
        settings.fwhm,
        settings.patch_radius,
        reference_rule(settings),
        telemetry,
        library,
    )
    return loaded.record(settings), model


def _in_order(series: Mapping[str, Array], library: PixelLibrary | None) -> Array:
    names = library.telemetry if library and library.telemetry else tuple(series)
    if set(names) != set(series):
        raise InputError(
            f"the --covariance was made against {', '.join(names)}, but --condition-on gives "
            f"{', '.join(series)}. Give the same"
        )
    return np.column_stack([series[name] for name in names])


def _library(settings: HotellingSettings, loaded: Loaded, context: Context) -> PixelLibrary:
    file, observation = LibraryFile(Path(str(settings.covariance))), loaded.observation
    file.check_setup(setup_cards(loaded.sequence))
    if (
        observation.channels > 1
        or observation.library is not None
        or settings.movement
        or settings.exclusion_angle
    ):
        raise InputError(
            "--covariance replaces the frames' own statistics: it takes one channel, and no "
            "--reference, --movement or --exclusion-angle"
        )
    context.workspace.require(
        3 * 8 * file.size**2, f"the covariance in {file.path.name}", "Make it over fewer pixels"
    )
    library, field = file.read(), observation.field
    if library.highpass != (settings.highpass or 0) or library.field.mirrored != field.mirrored:
        raise file.fault(
            f"was made with --highpass {library.highpass:g} and "
            f"--{'no-' * (not library.field.mirrored)}mirror. Give the same"
        )
    shift = np.subtract(field.center, library.field.center)
    if library.field.shape != field.shape or np.abs(shift - shift.round()).max() > 0.25:
        raise file.fault(
            f"is of frames {library.field.shape} with the star at {library.field.center}, and "
            "these are "
            f"{field.shape} with it at {field.center}. Check --center, or use another --covariance"
        )
    return library


def search_with(
    settings: HotellingSettings, model: Model, observation: Observation, context: Context
) -> Search:
    assert settings.inner is not None and settings.outer
    return search(
        observation,
        model,
        (settings.inner, settings.outer),
        settings.threshold,
        context,
        not settings.no_residuals,
    )


def run_hotelling(settings: HotellingSettings, context: Context, loader: Loader) -> Outcome:
    loaded = loader.load(settings, context)
    sequence = loaded.sequence
    settings, model = prepare(settings, loaded, context)
    observation, _ = loader.filtered(settings.highpass, context)
    result = search_with(settings, model, observation, context)
    if (
        settings.mode == "adi"
        and (arc := (settings.inner or 0) * np.radians(total_rotation(observation.angles)))
        < model.fwhm / 4
    ):
        context.warn(f"a planet at the inner edge moves only {arc:.2g} px, so little shows there")

    extra = side_files(
        covariance=settings.covariance, telemetry=settings.condition_on, spectrum=settings.spectrum
    )
    files = loaded.files + fingerprints(extra, context)
    sky = sky_cards(sequence)
    template = "the PSF image" if sequence.psf is not None else "a Gaussian of height 1"
    unit: list[Card] = [("FLUXUNIT", template, "what a flux of 1 is")]
    extensions: list[Image | Columns] = [
        Image.of("FLUX", result.flux, sky + unit),
        Image.of("FLUX_ERR", result.flux_error, sky + unit),
        candidates_table(result.candidates, sequence.pixel_scale),
        frames_table(sequence),
    ]
    if result.residuals is not None:
        cube = result.residuals if sequence.channels > 1 else result.residuals[:, 0]
        extensions.append(Image.of("RESIDUALS", cube, unit_cards(sequence.first)))
    write_product(
        settings,
        Image.of("PRIMARY", result.snr, sky + science_cards(sequence.first)),
        extensions,
        files,
        context,
    )

    def draw() -> "Figure":
        from psfcli.plots.sky import sky_figure

        title = [f"Hotelling observer, {settings.mode}"]
        shown = marks(result.candidates)
        return sky_figure(
            result.snr[None],
            title,
            sequence.frame,
            sequence.pixel_scale,
            "S/N",
            sequence.first.target(),
            shown,
            model.fwhm,
        )

    summary = [
        describe(sequence),
        f"hotelling in {settings.mode} from {settings.inner:.3g} to {settings.outer:.3g} px",
        *summarise_candidates(result.candidates, settings.threshold),
    ]
    return finish(settings, files, summary, draw, context)
