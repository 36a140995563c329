"""Wavelengths and angles, by precedence: option, then side file, then header."""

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
from psfcli.settings.base import is_keyword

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
        grid = plane_grid(
            reader, None if wavelengths is None else len(wavelengths), found.settings.axes
        )
    else:
        grid = np.arange(plane_count(reader))[:, None]
    kept = reader.exposures_kept(len(grid))
    found.warnings += kept.warnings
    return grid[: kept.value]


def find_angles(found: Findings, grids: list[Index]) -> Array:
    settings, counts = found.settings, [len(grid) for grid in grids]
    if settings.angles and not is_keyword(settings.angles):
        fact = read_angles(found.reading(settings.angles, "angles"))
        if "rotnth" in fact.origin and not settings.negate_angles:
            found.warnings.append(
                "the SPHERE Data Center's rotnth files hold minus the angle: give --negate-angles"
            )
    elif not settings.angles and (path := found.side_file("angles")):
        fact = found.first.side_angles(Path(found.reading(path, "angles")))
    else:
        fact = _header_angles(found, counts, grids[0].shape[1])
    angles = _one_per_exposure(found.take("angles", fact), sum(counts), grids[0].shape[1])
    if len(angles) == len(counts) and set(counts) != {1} and len(counts) > 1:
        found.warnings.append(
            f"{fact.origin} has one angle a file, which all its frames were given"
        )
        angles = np.repeat(angles, counts)
    if len(angles) != sum(counts):
        raise InputError(
            f"{fact.origin}: {len(angles)} angles for {sum(counts)} frames. Give --angles, "
            "one a frame"
        )
    if np.abs(angles).max() > 1e6:
        raise InputError(
            f"{fact.origin}: {np.abs(angles).max():g} is not an angle in degrees. Give "
            "other --angles"
        )
    unsure = found.first.name == "generic" or settings.angles or "angles" in found.files.values()
    if (
        unsure
        and ", in " not in fact.origin
        and np.ptp(angles) > 0
        and np.abs(angles).max() <= 2 * np.pi
    ):
        found.warnings.append(
            f"the angles of {fact.origin} all lie within ±2π, like radians, but were read "
            "as degrees"
        )
    if settings.negate_angles or settings.angle_offset:
        found.origins["angles"] += (
            ", negated" * settings.negate_angles + f", {settings.angle_offset:+g}°"
        )
    return (-angles if settings.negate_angles else angles) + settings.angle_offset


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
