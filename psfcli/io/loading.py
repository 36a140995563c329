"""The pixels of a surveyed sequence: bad ones made NaN, all frames aligned on one star."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from psfcli.arrays import Array, Index, equal_rows
from psfcli.errors import InputError
from psfcli.geometry.resample import recentred
from psfcli.geometry.sky import Field
from psfcli.io.layout import Part
from psfcli.io.sequence import SAME_CENTER, Sequence
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release, walk


def stream(parts: list[Part], frame: Field, tally: Counter[str]) -> Iterator[tuple[Index, Array]]:
    """Pieces of the frames (n, y, x), with their flat places in (time, wavelength).

    `tally` counts the infinite and flagged pixels that became NaN.
    """
    start = 0
    for file, group in itertools.groupby(parts, lambda part: part.reader.file):
        with file.open() as handle:
            for part in group:
                reader, done = part.reader, 0
                place = np.full(part.planes.max() + 1, -1)
                place[part.planes.ravel()] = np.arange(part.planes.size)
                flag_hdu = reader.flag_hdu()
                flags = file.planes(flag_hdu) if flag_hdu else None
                for planes in file.planes(reader.hdu, handle):
                    if flags and reader.pixel_flags:
                        bad = reader.pixel_flags[1](next(flags))
                        tally["flagged"] += int(np.count_nonzero(bad))
                        planes[bad] = np.nan
                    if not np.fmax.reduce(np.abs(planes), axis=None) < np.finfo(np.float32).max:
                        huge = np.abs(planes) >= np.finfo(np.float32).max
                        tally["infinite"] += int(np.count_nonzero(huge))
                        planes[huge] = np.nan
                    places = place[done : done + len(planes)]
                    done += len(planes)
                    if len(places):
                        centers = part.centers.reshape(-1, 2)[places]
                        yield start + places, _aligned(planes[: len(places)], centers, frame)
                start += part.planes.size


def _aligned(planes: Array, centers: Array, frame: Field) -> Array:
    if planes.shape[1:] == frame.shape and np.abs(centers - frame.center).max() <= SAME_CENTER:
        return planes
    aligned = np.empty((len(planes), *frame.shape), np.float32)
    for group in equal_rows(centers):
        x, y = centers[group[0]]
        aligned[group] = recentred(planes[group], (x, y), frame.center, frame.shape)
    return aligned


def tally_warnings(tally: Counter[str]) -> list[str]:
    causes = {"flagged": "flagged as bad", "infinite": "infinite"}
    return [
        f"{tally[key]} pixels are {why}, and count as missing"
        for key, why in causes.items()
        if tally[key]
    ]


def read_cube(parts: list[Part], frame: Field, context: Context, label: str = "Reading") -> Array:
    """float32 (time, wavelength, y, x), within the memory budget."""
    channels = parts[0].planes.shape[1]
    cube = context.workspace.empty(
        (sum(len(part.planes) for part in parts), channels, *frame.shape)
    )
    planes = cube.reshape(-1, *frame.shape)
    files = [list(group) for _, group in itertools.groupby(parts, lambda part: part.reader.file)]
    starts = np.cumsum([0, *(sum(part.planes.size for part in group) for group in files)])
    advance = context.counter(label, len(planes))

    def read(number: int) -> Counter[str]:
        tally: Counter[str] = Counter()
        with context.stage("reading"):
            for places, values in stream(files[number], frame, tally):
                planes[starts[number] + places] = values
                release(planes)
                advance(len(places))
        return tally

    context.warn(*tally_warnings(sum(context.pool.map(read, range(len(files))), Counter())))
    return cube


def load_observation(sequence: Sequence, context: Context) -> Observation:
    assert sequence.angles is not None
    cube = read_cube(sequence.science, sequence.frame, context)
    library = None
    if sequence.references:
        library = read_cube(sequence.references, sequence.frame, context, "Reading references")
    return Observation(
        cube, sequence.angles, sequence.frame, sequence.wavelengths, library, sequence.fwhm
    )


def vet_frames(cube: Array, what: str, context: Context) -> None:
    """Warn of blank and repeated frames and of missing pixels. Refuse a cube with nothing in it."""
    planes = cube.reshape(-1, cube.shape[-2] * cube.shape[-1])
    blank, missing, repeated = [], 0, []
    seen: dict[bytes, int] = {}
    spans = np.full(len(planes), np.nan)
    with context.stage("reading"):
        for rows in walk(planes):
            for number in range(rows.start, rows.stop):
                plane = planes[number]
                low, high = plane.min(), plane.max()
                if np.isnan(low):
                    low, high = np.fmin.reduce(plane), np.fmax.reduce(plane)
                    missing += int(np.count_nonzero(np.isnan(plane))) if low < high else 0
                if not low < high:
                    blank.append(number)
                    continue
                spans[number] = float(high) - float(low)
                twin = seen.setdefault(
                    plane[:: len(plane) // 64 + 1].tobytes() + high.tobytes(), number
                )
                if twin != number and np.array_equal(planes[twin], plane, equal_nan=True):
                    repeated.append(number)
    if len(blank) == len(planes):
        raise InputError(
            f"all {what} frames are blank (constant or NaN). Check the files, or choose another "
            "--hdu"
        )
    odd = np.flatnonzero(np.abs(np.log10(spans / np.nanmedian(spans))) > 2).tolist()
    for numbers, state in (
        (blank, "are blank (constant or NaN) and were left out"),
        (repeated, "are duplicates of earlier ones"),
        (
            odd,
            "span under 1/100 or over 100 times the usual range of values, and may spoil the rest",
        ),
    ):
        if numbers:
            listed = ", ".join(map(str, numbers[:8])) + ", ..." * (len(numbers) > 8)
            context.warn(f"{len(numbers)} {what} frames {state}: {listed}")
    if missing:
        context.warn(
            f"{missing} pixels ({100 * missing / planes.size:.2g}%) of the {what} frames are "
            "missing (NaN)"
        )
