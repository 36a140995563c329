"""Wavelengths and angles, by precedence: option, then side file, then header."""

import re
from pathlib import Path

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.errors import InputError
from psfcli.io.findings import Findings
from psfcli.io.instruments.generic import Reader
from psfcli.io.keywords import keyword_values, per_exposure
from psfcli.io.layout import distinct_channels, plane_count, plane_grid
from psfcli.io.quantities import (
    Fact,
    degrees,
    micrometres,
    read_angles,
    read_scale_factors,
    read_wavelengths,
)
from psfcli.io.sorting import natural
from psfcli.io.tables import read_table
from psfcli.settings.base import is_keyword

_NO_ANGLE = 999  # degrees: from here on, values are marks for missing data
_SAME_WAVELENGTH = 5e-3  # relative; files of one sequence differ by less


def find_wavelengths(found: Findings) -> Array | None:
    settings, unit = found.settings, found.settings.wavelength_unit
    given = settings.wavelengths or settings.scale_factors
    source = given or found.side_file("wavelengths")
    factors = settings.scale_factors or (None if source else found.side_file("scale_factors"))
    if factors:
        facts = [read_scale_factors(found.reading(factors, "scale factors"))]
    elif source and not is_keyword(str(source)):
        facts = [read_wavelengths(found.reading(source, "wavelengths"), unit)]
    elif source:
        columns = keyword_values(found.readers, str(source), "--wavelengths")
        facts = [micrometres(c.values, c.unit, f"keyword {source}", unit) for c in columns]
    else:
        facts = [fact for reader in found.readers if (fact := reader.wavelengths(unit))]
    if not facts:
        return None
    values = distinct_channels(found.take("wavelengths", facts[0]))
    if not all(same_wavelengths(distinct_channels(fact.value), values) for fact in facts[1:]):
        raise InputError(
            f"the inputs differ in their wavelengths ({facts[0].origin}). Choose files of one "
            "band with --select, or stack single channels into cubes"
        )
    if len(np.unique(values)) < len(values):
        raise InputError(
            f"{facts[0].origin}: a wavelength is repeated. Give --wavelengths, one a channel"
        )
    return values


def find_planes(
    found: Findings, reader: Reader, wavelengths: Array | None, timeline: bool
) -> Index:
    if timeline:
        axes = (
            reader.axes()
            if reader.name == "psfcli" and wavelengths is not None
            else found.settings.axes
        )
        grid = plane_grid(reader, None if wavelengths is None else len(wavelengths), axes)
    else:
        grid = np.arange(plane_count(reader))[:, None]
    kept = reader.exposures_kept(len(grid))
    found.warnings += kept.warnings
    return grid[: kept.value]


def find_angles(found: Findings, grids: list[Index]) -> Array:
    settings, counts = found.settings, [len(grid) for grid in grids]
    tabled = _tabled_angles(found, counts)
    fact = tabled or _header_angles(found, counts, grids[0].shape[1])
    angles = _one_per_exposure(found.take("angles", fact), sum(counts), grids[0].shape[1])
    if len(angles) == len(counts) and set(counts) != {1} and len(counts) > 1:
        found.warnings.append(
            f"{fact.origin} has one angle a file, which all its frames were given"
        )
        angles = np.repeat(angles, counts)
    if len(angles) != sum(counts):
        raise InputError(
            f"{fact.origin}: {len(angles)} angles for {found.describe_frames(counts)}. "
            "Give --angles, one a frame, or name only the right files"
        )
    if len(wild := np.flatnonzero(np.abs(angles) >= _NO_ANGLE)):
        raise InputError(
            f"{fact.origin}: {angles[wild[0]]:g}, for frame {wild[0]}, is not an angle in "
            "degrees. Mend it, or give other --angles"
        )
    unitless = (
        tabled or settings.angles or found.first.name == "generic"
    ) and ", in " not in fact.origin
    if unitless and np.ptp(angles) > 0 and np.abs(angles).max() <= 2 * np.pi:
        found.warnings.append(
            f"the angles of {fact.origin} all lie within ±2π, like radians, but were read as "
            "degrees"
        )
    if not (settings.negate_angles or settings.angle_offset):
        return angles
    if not (tabled or settings.angles) and found.already_applied(
        "--angle-offset and --negate-angles", "ADJUSTED"
    ):
        return angles
    found.origins["angles"] += (
        ", negated" * settings.negate_angles + f", {settings.angle_offset:+g}°"
    )
    return (-angles if settings.negate_angles else angles) + settings.angle_offset


def _tabled_angles(found: Findings, counts: list[int]) -> Fact[Array] | None:
    """From the side file that is named or found; or from one found for each cube."""
    given, paths = found.settings.angles, found.paths
    if given and is_keyword(given):
        return None
    if not given and len(several := found.sorted.side_files.get("angles", [])) == len(counts) > 1:
        facts = [read_angles(found.reading(path, "angles")) for path in several]
        numbers = [[re.findall(r"\d+", path.name) for path in each] for each in (several, paths)]
        if (
            [len(fact.value) for fact in facts] == counts
            and numbers[0] == numbers[1]
            and all(numbers[0])
        ):
            return Fact(
                np.concatenate([fact.value for fact in facts]),
                ", ".join(fact.origin for fact in facts),
            )
    if not (source := given or found.side_file("angles")):
        return None
    found.reading(source, "angles")
    fact = read_angles(source, paths) if given else found.first.side_angles(Path(source), paths)
    if given and "rotnth" in fact.origin and not found.settings.negate_angles:
        found.warnings.append(
            "the SPHERE Data Center's rotnth files hold minus the angle: give --negate-angles"
        )
    if sorted(paths, key=natural) != sorted(paths) and not read_table(source).columns[0].files:
        first = ", ".join(path.name for path in paths[:3])
        found.warnings.append(
            f"the files sort differently by number and by letter; {fact.origin} was matched to "
            f"them in the order {first}, ... A column of file names in it would settle this"
        )
    return fact


def _header_angles(found: Findings, counts: list[int], channels: int) -> Fact[Array]:
    if key := found.settings.angles:
        facts = [
            degrees(c, f"keyword {key}") for c in keyword_values(found.readers, key, "--angles")
        ]
    else:
        facts = []
        for reader, count in zip(found.readers, counts):
            if (fact := reader.angles(count)) is None:
                raise reader.ask("has no parallactic angles (PARANG)", "--angles FILE_OR_KEYWORD")
            facts.append(fact)
    values = [_one_per_exposure(fact.value, count, channels) for fact, count in zip(facts, counts)]
    origin = "; ".join(dict.fromkeys(fact.origin for fact in facts))
    warnings = tuple(warning for fact in facts for warning in fact.warnings)
    return Fact(per_exposure(found.readers, values, counts, "angles"), origin, warnings)


def same_wavelengths(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, _SAME_WAVELENGTH, 0)


def _one_per_exposure(angles: Array, exposures: int, channels: int) -> Array:
    """Angles that are listed plane by plane, as pyKLIP has them, reduced to one an exposure."""
    if (
        len(angles) == exposures * channels
        and not np.ptp(angles.reshape(exposures, -1), axis=1).any()
    ):
        return angles[::channels]
    return angles
