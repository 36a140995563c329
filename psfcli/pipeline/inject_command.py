"""The `inject` command."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from psfcli.detection.injection import inject, make_stamps
from psfcli.errors import InputError
from psfcli.io.cards import science_cards, unit_cards
from psfcli.io.writer import Columns, Image
from psfcli.observation import Observation
from psfcli.pipeline.loader import Loader, fingerprints, side_files, spectrum_of
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.pipeline.reduce_command import describe
from psfcli.pipeline.simulate_command import cube_shape, frame_cards, timeline_hdus, truth_table
from psfcli.runtime.context import Context
from psfcli.settings.commands import InjectSettings, Triples

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run_inject(settings: InjectSettings, context: Context, loader: Loader) -> Outcome:
    loaded = loader.load(settings, context)
    sequence, observation, field = loaded.sequence, loaded.observation, loaded.observation.field
    if sequence.psf is None or not sequence.fwhm:
        raise InputError("the planets' shape and flux unit are unknown: give --psf")
    settings = loaded.record(dataclasses.replace(settings, fwhm=sequence.fwhm))
    _check_places(settings.at, observation, sequence.fwhm, context)
    stamps = make_stamps(sequence.psf, observation, sequence.fwhm)
    cube = inject(
        observation,
        stamps,
        spectrum_of(settings.spectrum, observation, context),
        settings.at,
        context,
    ).cube

    extensions: list[Image | Columns] = [
        *timeline_hdus(observation.angles, observation.wavelengths),
        Image.of("PSF", sequence.psf.squeeze()),
        truth_table(settings.at, field),
    ]
    if observation.library is not None:
        shape = cube_shape(len(observation.library), observation.channels, field)
        extensions.append(Image.of("REFERENCE", observation.library.reshape(shape)))
    cards = frame_cards(field) + science_cards(sequence.first) + unit_cards(sequence.first)
    adjusted = bool(settings.negate_angles or settings.angle_offset) or sequence.first.header.flag(
        "ADJUSTED"
    )
    cards += [
        ("ADJUSTED", adjusted, "PARANG includes a change of sign or an offset"),
        ("ALIGNED", bool(settings.centers), "frames were aligned by a table of centres"),
    ]
    primary = Image.of(
        "PRIMARY", cube.reshape(cube_shape(len(cube), observation.channels, field)), cards
    )
    files = loaded.files + fingerprints(side_files(spectrum=settings.spectrum), context)
    write_product(settings, primary, extensions, files, context)

    def draw() -> "Figure":
        from psfcli.plots.frames import frame_figure

        return frame_figure(cube[0, 0], field, observation.angles[0], settings.at)

    added = [
        f"added {flux:g} times the PSF at {r:g} px, PA {angle:g}°" for r, angle, flux in settings.at
    ]
    return finish(settings, files, [describe(sequence), *added], draw, context)


def _check_places(
    planets: Triples, observation: Observation, fwhm: float, context: Context
) -> None:
    field = observation.field
    for separation, angle, _ in planets:
        track = field.track(separation, angle, observation.angles)
        to_edge = np.minimum(track, np.subtract(field.shape[::-1], 1) - track).min(axis=1) + 0.5
        where = f"the planet --at {separation:g} {angle:g}"
        if (to_edge < 0).all():
            raise InputError(
                f"{where} is outside every frame. Lower its separation, which is in pixels"
            )
        if clipped := np.count_nonzero(to_edge < 1.5 * fwhm):
            context.warn(f"{where} is clipped by the edge, or outside it, in {clipped} frames")
