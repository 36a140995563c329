"""The `simulate` command, and the layout of a sequence that needs no side files."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.geometry.sky import Field
from psfcli.io import limits
from psfcli.io.writer import Card, Columns, Image
from psfcli.pipeline.loader import Loader
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.runtime.context import Context
from psfcli.runtime.memory import spell_size
from psfcli.settings.commands import SimulateSettings, Triples
from psfcli.simulation import Telescope

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def frame_cards(field: Field) -> list[Card]:
    return [
        ("PSFCENTX", field.center[0], "[px] the star, 0-based"),
        ("PSFCENTY", field.center[1], "[px] the star, 0-based"),
        ("MIRRORED", field.mirrored, "whether x must be reversed to put east left"),
    ]


def timeline_hdus(angles: Array, wavelengths: Array | None) -> list[Image]:
    hdus = [Image.of("PARANG", angles, [("BUNIT", "deg", "")], "f8")]
    return (
        hdus
        if wavelengths is None
        else [*hdus, Image.of("WAVELENGTH", wavelengths, [("BUNIT", "um", "")], "f8")]
    )


def truth_table(planets: Triples, field: Field) -> Columns:
    separation, position_angle, flux = np.reshape(planets, (-1, 3)).T
    x, y = field.sky_pixel(separation, position_angle)
    columns = {"SEP": separation, "PA": position_angle, "FLUX": flux, "X": x, "Y": y}
    return Columns("TRUTH", columns, {"SEP": "pixel", "PA": "deg", "X": "pixel", "Y": "pixel"})


def cube_shape(exposures: int, channels: int, field: Field) -> tuple[int, ...]:
    return (exposures, *[channels] * (channels > 1), *field.shape)


def run_simulate(settings: SimulateSettings, context: Context, loader: Loader) -> Outcome:
    telescope = Telescope(settings)
    field, wavelengths = (
        telescope.field,
        np.array(settings.wavelengths) if settings.wavelengths else None,
    )
    shape = cube_shape(settings.frames, len(settings.wavelengths or [1]), field)
    if (size := 4 * np.prod(shape, dtype=float)) > limits.CUBE_BYTES:
        raise InputError(
            f"a cube of {spell_size(size)} is over the limit. Lower --frames or --size"
        )
    for separation, _, _ in telescope.planets:
        if separation > field.radii().max():
            raise InputError(
                f"a --planet at {separation:g} px is outside the frame. Move it, or raise --size"
            )
    advance = context.counter("Simulating", settings.frames)
    first: list[Array] = []

    def exposures() -> Iterator[Array]:
        for exposure in telescope.exposures():
            first[:] = first or [exposure[0]]
            advance(1)
            yield exposure

    cards: list[Card] = [
        ("OBJECT", "simulated star", ""),
        ("BUNIT", "photon", ""),
        *frame_cards(field),
    ]
    extensions: list[Image | Columns] = [
        *timeline_hdus(telescope.angles, wavelengths),
        Image.of("PSF", telescope.psf().squeeze()),
        truth_table(telescope.planets, field),
    ]
    write_product(
        settings, Image("PRIMARY", shape, "f4", exposures, cards), extensions, [], context
    )

    def draw() -> "Figure":
        from psfcli.plots.frames import frame_figure

        return frame_figure(first[0], field, telescope.angles[0], telescope.planets)

    summary = [f"{settings.frames} frames of {settings.size} x {settings.size}"]
    summary += [
        f"planet at {r:g} px, PA {pa:g}°, contrast {flux:g}" for r, pa, flux in telescope.planets
    ]
    return finish(settings, [], summary, draw, context)
