"""`cov --kind pixels`: a streamed pixel covariance that later runs add to and subtract from."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from psfcli.arrays import Array, Index, finite_mean
from psfcli.covariance import DowndateError, Moments
from psfcli.detection.library import PixelLibrary
from psfcli.errors import InputError
from psfcli.geometry.zones import make_zones
from psfcli.io.cards import science_cards
from psfcli.io.instruments.own import Own
from psfcli.io.library import LibraryFile, library_hdus, setup_cards
from psfcli.io.provenance import InputFile
from psfcli.io.sequence import SAME_CENTER, Sequence
from psfcli.io.telemetry import read_telemetry
from psfcli.pipeline.cov_command import factor_hdus, stream_pixels, survey_frames, with_radii
from psfcli.pipeline.loader import fingerprints, side_files
from psfcli.pipeline.outcome import Outcome, finish, protect_inputs, write_product
from psfcli.runtime.context import Context
from psfcli.runtime.memory import spell_size
from psfcli.settings.commands import CovSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK_FRAMES = 256  # enough for the matrix product to outweigh the sums
_MATRICES = 5  # held at the peak of a merge


def run_pixel_cov(settings: CovSettings, context: Context) -> Outcome:
    added, removed = (
        [LibraryFile(Path(name)) for name in names] for names in (settings.add, settings.remove)
    )
    if not (settings.inputs or added):
        raise InputError(
            "there is nothing to start from: name INPUT frames, or a library with --add"
        )
    if settings.against and not settings.inputs:
        raise InputError(
            "--against pairs telemetry with INPUT frames, and there are none. Leave it out"
        )
    sequence = survey_frames(settings, context) if settings.inputs else None
    if added:
        unset = [key for key in ("inner", "outer", "highpass") if getattr(settings, key) is None]
        recorded: dict[str, Any] = {key: added[0].header.number(key.upper()) for key in unset}
        settings = dataclasses.replace(settings, **recorded)
        sequence = sequence and _aligned_to(added[0], sequence, settings, context)
    field = sequence.frame if sequence else added[0].field
    settings = dataclasses.replace(with_radii(settings, field), kind="pixels")
    pixels = make_zones(field, settings.inner or 0, settings.outer or 0, 1, 1)[0].pixels
    size = max([len(pixels), *(file.size for file in added + removed)])
    purpose = (
        f"a covariance of {size} pixels is a matrix of {spell_size(8 * size**2)}, and making it"
    )
    context.workspace.require(
        _MATRICES * 8 * size**2, purpose, "Narrow the region with --inner and --outer"
    )

    roles = {**(sequence.files if sequence else {}), **side_files(telemetry=settings.against)}
    roles |= {file.path: "added" for file in added} | {file.path: "removed" for file in removed}
    protect_inputs(settings, roles)
    files = fingerprints(roles, context)
    setup = setup_cards(sequence) if sequence else added[0].setup()
    for file in added:
        file.check_setup(setup)
    sources = _ledger(
        [file for file in files if file.role in ("science", "reference")], added, removed
    )

    with threadpool_limits(context.pool.workers), context.stage("covariance"):
        none = PixelLibrary(
            Moments.empty(len(pixels)),
            field,
            pixels,
            np.zeros(len(pixels), int),
            (),
            settings.highpass or 0,
        )
        library = _streamed(none, sequence, settings, context) if sequence else none
        for file in added + removed:
            library = _merged(library, file, file in removed)
        if library.moments.count < 2:
            raise InputError(
                f"a covariance needs 2 frames, and this would hold {library.moments.count}. "
                "Give more, or remove fewer"
            )
        if unknown := np.count_nonzero(library.unknown):
            context.warn(f"{unknown} pixels have no value in a whole block of frames, and are NaN")
            if settings.factor:
                raise InputError(
                    f"{unknown} pixels are NaN, so there is no --factor. Choose --inner and "
                    "--outer to avoid them"
                )
        factors = factor_hdus(
            settings.factor,
            [library.moments.select(np.arange(len(pixels)))] if settings.factor else [],
            (len(pixels),) * 2,
        )
    first = sequence.first if sequence else Own(added[0], added[0].hdus[0])
    primary, extensions = library_hdus(
        library, sources, list({c[0]: c for c in science_cards(first) + setup if c[1]}.values())
    )
    write_product(settings, primary, [*extensions, *factors], files, context)

    def draw() -> "Figure":
        from psfcli.plots.matrices import correlation_figure

        matrix = library.moments.scatter[None, : len(pixels), : len(pixels)]
        return correlation_figure(
            matrix, [f"{settings.inner:g} to {settings.outer:g} px"], "pixel, in row-major order"
        )

    summary = [
        f"covariance of {len(pixels)} pixels from {library.moments.count} frames in "
        f"{len(sources)} files"
    ]
    return finish(settings, files, summary, draw, context)


def _aligned_to(
    library: LibraryFile, sequence: Sequence, settings: CovSettings, context: Context
) -> Sequence:
    """A night's measured star may differ from the library's. One stated with --center may not."""
    shift = float(np.hypot(*np.subtract(sequence.frame.center, library.field.center)))
    measured = not settings.center and sequence.origins["center"] != "assumed"
    if shift <= SAME_CENTER or not measured or sequence.frame.shape != library.field.shape:
        return sequence
    context.warn(f"the frames were shifted by {shift:.2f} px to put their star on the library's")
    return dataclasses.replace(
        sequence, frame=dataclasses.replace(sequence.frame, center=library.field.center)
    )


def _ledger(
    fresh: list[InputFile], added: list[LibraryFile], removed: list[LibraryFile]
) -> list[InputFile]:
    """The files of frames that the result holds.

    They are known by content, whatever their names.
    """
    held: dict[str, InputFile] = {}
    for file in fresh + [source for library in added for source in library.inputs("SOURCES")]:
        if file.sha256 in held:
            raise InputError(
                f"the frames of {file.path} would be counted twice (also as "
                f"{held[file.sha256].path}). Leave one out"
            )
        held[file.sha256] = file
    for library in removed:
        for file in library.inputs("SOURCES"):
            if held.pop(file.sha256, None) is None:
                raise library.fault(
                    f"holds {file.path.name}, which was never added, or is already removed. "
                    "Check --remove"
                )
    return list(held.values())


def _blocks(
    sequence: Sequence, pixels: Index, settings: CovSettings, context: Context
) -> Iterator[tuple[Index, Array]]:
    waiting: list[tuple[Index, Array]] = []
    done = 0
    for piece in stream_pixels(sequence, pixels, settings.highpass, context):
        waiting.append(piece)
        done += len(piece[0])
        if sum(len(places) for places, _ in waiting) >= _BLOCK_FRAMES or done == sequence.exposures:
            yield (
                np.concatenate([places for places, _ in waiting]),
                np.vstack([rows for _, rows in waiting]),
            )
            waiting = []


def _streamed(
    empty: PixelLibrary, sequence: Sequence, settings: CovSettings, context: Context
) -> PixelLibrary:
    series: dict[str, Array] = {}
    if settings.against:
        fact = read_telemetry(settings.against, sequence.science, "--against")
        context.warn(*fact.warnings)
        series = fact.value
    telemetry, size = (
        np.reshape(list(series.values()), (len(series), sequence.exposures)).T,
        len(empty.pixels),
    )
    moments, unknown = Moments.empty(size + len(series)), np.zeros(size, int)
    blank = patched = 0
    digests: list[int] = []
    for places, rows in _blocks(sequence, empty.pixels, settings, context):
        live = ~np.isnan(rows).all(axis=1) & rows.any(axis=1)
        places, rows, blank = places[live], rows[live], blank + int(np.count_nonzero(~live))
        digests += [
            int.from_bytes(hashlib.blake2b(row.tobytes(), digest_size=7).digest()) for row in rows
        ]
        if (missing := np.isnan(rows)).any():
            standin = finite_mean(rows, axis=0)
            if moments.count:
                standin = np.where(np.isnan(standin) & (unknown == 0), moments.mean[:size], standin)
            unknown += len(rows) * np.isnan(standin)
            patched += int(np.count_nonzero(missing & ~np.isnan(standin)))
            rows = np.where(missing, np.nan_to_num(standin), rows)
        moments = moments.add_block(np.hstack([rows, telemetry[places]]))
    if repeated := len(digests) - len(set(digests)):
        context.warn(f"{repeated} frames are duplicates of others, and count twice")
    if blank:
        context.warn(f"{blank} frames are blank (zero or NaN) and were left out")
    if patched:
        context.warn(
            f"{patched} missing values were replaced by their pixel's mean, which lowers its "
            "variance"
        )
    return dataclasses.replace(
        empty, moments=moments, unknown=unknown, telemetry=tuple(series), digests=tuple(digests)
    )


def _merged(library: PixelLibrary, file: LibraryFile, removing: bool) -> PixelLibrary:
    other = file.read()
    if not library.same_region(other) or library.highpass != other.highpass:

        def region(each: PixelLibrary) -> str:
            (ny, nx), (x, y) = each.field.shape, each.field.center
            filtered = (
                f", high-pass {each.highpass:g}" * bool(each.highpass)
                + ", mirrored" * each.field.mirrored
            )
            return f"{len(each.pixels)} pixels of {nx} x {ny} round ({x:g}, {y:g}){filtered}"

        raise file.fault(
            f"its region ({region(other)}) does not match ({region(library)}). Use the same "
            "--inner, --outer, --center and --highpass"
        )
    if not library.moments.count and not removing:
        return other
    if library.telemetry != other.telemetry:
        names = [", ".join(each.telemetry) or "none" for each in (other, library)]
        raise file.fault(
            f"its telemetry ({names[0]}) does not match ({names[1]}). Use the same --against"
        )
    if not removing:
        if twice := set(library.digests) & set(other.digests):
            raise file.fault(
                f"already holds {len(twice)} of the other frames, which would be counted twice. "
                "Leave them out"
            )
        return dataclasses.replace(
            library,
            moments=library.moments.union(other.moments),
            unknown=library.unknown + other.unknown,
            digests=library.digests + other.digests,
        )
    try:
        moments = library.moments.difference(other.moments)
    except DowndateError as error:
        raise file.fault(
            f"cannot be removed: {error}. Rebuild the library from the other nights with --add"
        ) from error
    return dataclasses.replace(
        library,
        moments=moments,
        unknown=(library.unknown - other.unknown).clip(0),
        digests=tuple((Counter(library.digests) - Counter(other.digests)).elements()),
    )
