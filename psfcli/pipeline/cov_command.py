"""The `cov` command: frame covariances here, pixel covariances in `cov_pixels`."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array, Index, pieces
from psfcli.covariance import LDL, Cholesky, InverseCholesky, InverseCovariance, Moments
from psfcli.covariance.outliers import ODD, rate_frames
from psfcli.errors import InputError
from psfcli.geometry.filters import highpass
from psfcli.geometry.sky import Field
from psfcli.geometry.zones import make_zones
from psfcli.io.cards import science_cards
from psfcli.io.loading import stream, tally_warnings
from psfcli.io.sequence import Sequence
from psfcli.io.survey import survey
from psfcli.io.writer import Columns, Image
from psfcli.pipeline.loader import Loader, fingerprints
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.pipeline.reduce_command import frames_table
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release, walk
from psfcli.settings.commands import CovSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FACTORS = {"cholesky": Cholesky, "inverse-cholesky": InverseCholesky, "inverse": InverseCovariance}


def run_cov(settings: CovSettings, context: Context, loader: Loader) -> Outcome:
    loader.forget()
    if settings.per_pixel:
        from psfcli.pipeline.cov_pixels import run_pixel_cov

        return run_pixel_cov(settings, context)
    return _run_frame_cov(settings, context)


def survey_frames(settings: CovSettings, context: Context) -> Sequence:
    """Every plane is a frame, the references' after the science frames'."""
    sequence = survey(settings, timeline=False)
    context.warn(*sequence.warnings)
    if any(len(part.reader.hdu.lengths) > 3 for part in sequence.science):
        context.warn("every wavelength of the 4-D input counts as a frame")
    return dataclasses.replace(
        sequence, science=sequence.science + sequence.references, references=[]
    )


def with_radii(settings: CovSettings, field: Field) -> CovSettings:
    """With no zone options the region is every pixel."""
    divided = settings.annuli * settings.sectors > 1
    outer = settings.outer or (
        field.inscribed_radius if divided else float(np.floor(field.radii().max()) + 1)
    )
    return dataclasses.replace(settings, inner=settings.inner or 0, outer=outer)


def stream_pixels(
    sequence: Sequence, pixels: Index, width: float | None, context: Context
) -> Iterator[tuple[Index, Array]]:
    """Pieces (frame, pixel) in float64, with their frame numbers."""
    tally: Counter[str] = Counter()
    advance = context.counter("Reading", sequence.exposures)
    for places, planes in stream(sequence.science, sequence.frame, tally):
        planes = highpass(planes, width) if width else planes
        yield places, planes.reshape(len(planes), -1)[:, pixels].astype(np.float64)
        advance(len(places))
    context.warn(*tally_warnings(tally))


def factor_hdus(name: str | None, moments: list[Moments], shape: tuple[int, ...]) -> list[Image]:
    """FACTOR, of the primary's `shape`; for LDL also the diagonal."""
    if name == "ldl":
        factors = [LDL.of(each) for each in moments]
        lower, diagonal = (
            np.array([f.lower for f in factors]),
            np.array([f.diagonal for f in factors]),
        )
        return [
            Image.of("FACTOR", lower.reshape(shape), dtype="f8"),
            Image.of("DIAGONAL", diagonal.reshape(shape[:-1]), dtype="f8"),
        ]
    try:
        matrices = [_FACTORS[name].of(each).matrix for each in moments] if name else []
    except np.linalg.LinAlgError:
        raise InputError(
            f"the covariance of {moments[0].size} variables from {moments[0].count} samples is "
            "singular, so it "
            f"has no --factor {name}. Use --factor ldl, or more samples than variables"
        ) from None
    return [Image.of("FACTOR", np.reshape(matrices, shape), dtype="f8")] if matrices else []


def _run_frame_cov(settings: CovSettings, context: Context) -> Outcome:
    sequence = survey_frames(settings, context)
    settings = dataclasses.replace(with_radii(settings, sequence.frame), kind="frames")
    zones = make_zones(
        sequence.frame, settings.inner or 0, settings.outer or 0, settings.annuli, settings.sectors
    )
    count, edges = sequence.exposures, np.cumsum([0, *(len(zone.pixels) for zone in zones)])
    purpose = f"the covariance of {count} frames in {len(zones)} zones"
    context.workspace.require(
        8.0 * count**2 * (3 * len(zones) + 3), purpose, "Use fewer frames or zones"
    )
    values = context.workspace.empty((count, int(edges[-1])), np.float64)
    blank, gaps = np.zeros(count, bool), np.zeros(edges[-1], bool)
    for places, rows in stream_pixels(
        sequence, np.concatenate([z.pixels for z in zones]), settings.highpass, context
    ):
        blank[places] = np.isnan(rows).all(axis=1)
        rows[blank[places]] = 0
        gaps |= np.isnan(rows).any(axis=0)
        values[places] = rows
        release(values)
    if blank.all():
        raise InputError("every frame is NaN in the region. Check the files, --inner and --outer")
    if gaps.any() or blank.any():
        context.warn(
            f"{gaps.sum()} pixels that some frames lack were left out; {blank.sum()} all-NaN "
            "frames count as zero"
        )

    def of_zone(number: int) -> Moments:
        moments, columns = (
            Moments.empty(count),
            edges[number] + np.flatnonzero(~gaps[edges[number] : edges[number + 1]]),
        )
        with context.stage("covariance"):
            for piece in pieces(len(columns), (1 << 21) // count):
                moments = moments.add_block(
                    np.vstack([values[rows][:, columns[piece]] for rows in walk(values)]).T
                )
        if moments.count < 2:
            raise InputError(
                f"zone {number} has {moments.count} pixels that all frames share. Use fewer "
                "--annuli or --sectors"
            )
        return moments

    moments = context.pool.map(of_zone, range(len(zones)))
    covariances = np.array([each.covariance for each in moments])
    likeness, contrast, oddness = rate_frames(covariances)
    odd = np.flatnonzero(oddness > ODD)
    bounds = {
        name.upper(): [getattr(zone, name) for zone in zones]
        for name in ("annulus", "sector", "inner", "outer")
    }
    extensions: list[Image | Columns] = [
        Image.of("MEAN", np.array([each.mean for each in moments]), dtype="f8"),
        Columns("ZONES", bounds | {"COUNT": [each.count for each in moments]}),
        frames_table(
            sequence,
            CORRELATION=likeness,
            RMS=contrast,
            ODDNESS=oddness.clip(max=1e6),
            OUTLIER=(oddness > ODD) * 1,
        ),
        *factor_hdus(settings.factor, moments, covariances.shape),
    ]
    files = fingerprints(sequence.files, context)
    write_product(
        settings,
        Image.of("PRIMARY", covariances, science_cards(sequence.first), "f8"),
        extensions,
        files,
        context,
    )

    def draw() -> "Figure":
        from psfcli.plots.matrices import correlation_figure

        titles = [
            f"{zone.inner:.3g} to {zone.outer:.3g} px, sector {zone.sector}" for zone in zones
        ]
        return correlation_figure(covariances, titles, "frame", odd.tolist())

    names = np.repeat(
        [part.reader.file.path.name for part in sequence.science],
        [part.planes.size for part in sequence.science],
    )
    summary = [f"{purpose.removeprefix('the ')}; frames unlike the rest: {len(odd) or 'none'}"]
    summary += ["  frame  correlation        rms  oddness  file"] * bool(len(odd))
    summary += [
        f"  {n:5}  {likeness[n]:11.5f}  {contrast[n]:9.4g}  {oddness[n]:7.1f}  {names[n]}"
        for n in odd[np.argsort(-oddness[odd])][:20]
    ]
    return finish(settings, files, summary, draw, context)
