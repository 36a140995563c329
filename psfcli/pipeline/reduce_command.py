"""The `klip` and `loci` commands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from psfcli.arrays import Array
from psfcli.geometry.sky import total_rotation
from psfcli.io.cards import science_cards, unit_cards, wcs_cards
from psfcli.io.provenance import path_text
from psfcli.io.sequence import Sequence
from psfcli.io.writer import Card, Columns, Image
from psfcli.pipeline.loader import Loader
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.pipeline.reduction import (
    reduce_resolved,
    reference_range,
    residual_planes,
    residual_shape,
)
from psfcli.pipeline.resolve import resolve
from psfcli.runtime.context import Context
from psfcli.settings.commands import KlipSettings, ReductionSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run_reduction(settings: ReductionSettings, context: Context, loader: Loader) -> Outcome:
    loaded = loader.load(settings, context)
    sequence = loaded.sequence
    settings = loaded.record(resolve(settings, loaded.observation, context))
    observation, cache = loader.filtered(settings.highpass, context)
    result = reduce_resolved(observation, settings, context, cache)

    fewest, most = reference_range(result)
    unit = unit_cards(sequence.first)
    extensions: list[Image | Columns] = []
    if not settings.no_residuals:
        extensions.append(
            Image("RESIDUALS", residual_shape(result), "f4", lambda: residual_planes(result), unit)
        )
    if result.channels is not None:
        extensions.append(
            Image.of("CHANNELS", result.channels, sky_cards(sequence, result.channels.ndim) + unit)
        )
    extensions.append(frames_table(sequence, MIN_REFS=fewest, MAX_REFS=most))
    primary = Image.of(
        "PRIMARY",
        result.image,
        sky_cards(sequence, result.image.ndim) + science_cards(sequence.first) + unit,
    )
    write_product(settings, primary, extensions, loaded.files, context)

    def draw() -> "Figure":
        from psfcli.plots.sky import sky_figure

        titles = [f"LOCI, {settings.mode}"]
        if isinstance(settings, KlipSettings):
            titles = [f"KLIP, {settings.mode}, k = {count}" for count in settings.components]
        images = result.image.reshape(-1, *sequence.frame.shape)
        label = sequence.first.header.text("BUNIT") or "residual"
        return sky_figure(
            images, titles, sequence.frame, sequence.pixel_scale, label, sequence.first.target()
        )

    summary = [
        describe(sequence),
        f"{settings.command} in {settings.mode} from {settings.inner:g} to {settings.outer:g} px, "
        f"{settings.annuli} x {settings.sectors} zones, {fewest.min()} to {most.max()} references",
    ]
    return finish(settings, loaded.files, summary, draw, context)


def sky_cards(sequence: Sequence, ndim: int = 2) -> list[Card]:
    return wcs_cards(sequence.frame, sequence.pixel_scale, sequence.first.coordinates(), ndim)


def describe(sequence: Sequence) -> str:
    ny, nx = sequence.frame.shape
    library = sum(len(part.planes) for part in sequence.references)
    return (
        f"{sequence.exposures} frames of {nx} x {ny}"
        + f" in {sequence.channels} channels" * (sequence.channels > 1)
        + (
            ""
            if sequence.angles is None
            else f", {total_rotation(sequence.angles):.1f}° of rotation"
        )
        + f", {library} reference frames" * bool(library)
    )


def frames_table(sequence: Sequence, **more: Array) -> Columns:
    """A row for each plane, wavelength varying fastest. Centres are as in the input files."""
    parts, shape = sequence.science, (sequence.exposures, sequence.channels)
    centers = np.concatenate([part.centers.reshape(-1, 2) for part in parts])
    angles = np.full(shape[0], np.nan) if sequence.angles is None else sequence.angles
    columns: dict[str, Any] = {
        "FILE": np.repeat(
            [path_text(p.reader.file.path) for p in parts], [p.planes.size for p in parts]
        ),
        "PLANE": np.concatenate([part.planes.ravel() for part in parts]),
        "ANGLE": np.repeat(angles, shape[1]),
        "WAVELENGTH": np.resize(
            np.nan if sequence.wavelengths is None else sequence.wavelengths, len(centers)
        ),
        "CENTER_X": centers[:, 0],
        "CENTER_Y": centers[:, 1],
    }
    units = {"ANGLE": "deg", "WAVELENGTH": "um", "CENTER_X": "pixel", "CENTER_Y": "pixel"}
    return Columns(
        "FRAMES", columns | {name: values.ravel() for name, values in more.items()}, units
    )
