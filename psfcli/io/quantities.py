"""What columns of numbers mean: angles, wavelengths, centres, spectra and transmission."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.io.tables import Table, plain_name, read_table
from psfcli.io.text import Column

Value = TypeVar("Value")

ANGLE_NAMES = (
    "parang", "parangs", "parangle", "parallacticangle", "parallacticangles", "parallactic",
    "derotangle", "derot", "angle", "angles", "pa", "pas", "theta", "rotation",
)  # fmt: skip
WAVELENGTH_NAMES = (
    "wavelength",
    "wavelengths",
    "wavelen",
    "wave",
    "lambda",
    "lam",
    "wl",
    "wvs",
    "λ",
)
_FLUX_NAMES = ("flux", "spectrum", "contrast", "relativeflux", "fluxratio", "scale")
_MICROMETRES_IN = {"um": 1.0, "nm": 1e-3, "angstrom": 1e-4, "m": 1e6}
_UNIT_SPELLINGS = {
    "micro": "um",
    "µm": "um",
    "μm": "um",
    "nano": "nm",
    "ang": "angstrom",
    "å": "angstrom",
    "met": "m",
}
_STAR = "star|psf|centroid|center|centre|cent|cen|pos|c|0"  # what may stand beside x or y in a name
_LIGHT = (0.1, 60)  # micrometres: the range that any such instrument could work in


@dataclass(frozen=True, eq=False)
class Fact(Generic[Value]):
    """A value, where it came from, and what the user should be warned of."""

    value: Value
    origin: str
    warnings: tuple[str, ...] = ()


def column_origin(table: Table, column: Column) -> str:
    return table.path.name + (f", {column.name}" if column.name else "")


def degrees(column: Column, origin: str) -> Fact[Array]:
    if column.unit.lower().startswith("rad"):
        return Fact(np.degrees(column.values), f"{origin}, in radians")
    return Fact(
        column.values, origin + ", in degrees" * column.unit.lower().startswith(("deg", "°"))
    )


def read_angles(source: str | Path, frames: Sequence[Path] = ()) -> Fact[Array]:
    table = read_table(source).for_files(frames)
    column = table.vector(ANGLE_NAMES, "--angles")
    angles = degrees(column, column_origin(table, column))
    offset = table.find(["pupoff"])
    if offset is None or table.wanted or plain_name(column.name) != "pa":
        return Fact(angles.value, angles.origin, table.warnings)
    note = "SPHERE's PA + PUPOFF lacks the true-north correction; --angle-offset -1.75 adds it"
    return Fact(angles.value + table.complete(offset).values, f"{angles.origin} + PUPOFF", (note,))


def micrometres(values: Array, unit: str, origin: str, forced: str | None = None) -> Fact[Array]:
    """Convert by the `forced` unit, else the stated one if plausible, else by size."""
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{origin}: wavelengths must be positive numbers. Mend it or give --wavelengths"
        )
    word = unit.strip().lower()
    stated = next((name for start, name in _UNIT_SPELLINGS.items() if word.startswith(start)), word)
    stated = "angstrom" if word in ("a", "aa") else stated
    plausible = [
        name
        for name, factor in _MICROMETRES_IN.items()
        if _LIGHT[0] <= values.min() * factor and values.max() * factor <= _LIGHT[1]
    ]
    if forced or stated in plausible:
        return Fact(values * _MICROMETRES_IN[forced or stated], f"{origin}, in {forced or stated}")
    if not plausible:
        raise InputError(
            f"{origin}: {values.min():g} to {values.max():g} are not wavelengths of light in "
            "µm, nm, "
            "Å or m. Mend it or give --wavelength-unit"
        )
    guess = plausible[-1] if np.median(values) > 6000 else plausible[0]
    but = f", although marked {unit!r}" if unit else ""
    note = (
        f"wavelengths from {origin} were read as {guess} from their size{but}; "
        "--wavelength-unit overrides"
    )
    return Fact(
        values * _MICROMETRES_IN[guess],
        f"{origin}, in {guess}",
        (note,) * (guess != "um" or bool(unit)),
    )


def read_wavelengths(source: str | Path, unit: str | None) -> Fact[Array]:
    table = read_table(source)
    column = table.vector(WAVELENGTH_NAMES, "--wavelengths")
    values, warnings = column.values, table.warnings
    if (
        not (unit or column.unit)
        and len(values) > 1
        and abs(values[-1] - 1) < 1e-6
        and values[0] > 1
    ):
        cause = f"{table.path.name} falls to exactly 1, like VIP's scale factors"
        if "scal" in (table.path.name + column.name).lower():
            raise InputError(f"{cause}. Give it as --scale-factors, or state --wavelength-unit")
        warnings += (
            f"{cause}, but was read as wavelengths; if it holds those, give it as --scale-factors",
        )
    found = micrometres(values, column.unit, column_origin(table, column), unit)
    return Fact(found.value, found.origin, found.warnings + warnings)


def read_scale_factors(source: str | Path) -> Fact[Array]:
    """Wavelengths relative to the shortest, from factors λmax/λ."""
    table = read_table(source)
    factors = table.vector(("scale", "scalefactor", "scalefactors"), "--scale-factors").values
    if factors.min() <= 0 or factors.max() > 100 * factors.min():
        raise InputError(f"{table.path}: --scale-factors must be positive ratios λmax/λ")
    note = "scale factors fix only the wavelengths' ratios; the shortest is recorded as 1"
    return Fact(
        factors.max() / factors, f"{table.path.name}, as scale factors", (note, *table.warnings)
    )


def _pair(table: Table, first: tuple[str, ...], second: tuple[str, ...], what: str) -> list[Column]:
    named = [column for column in (table.find(first), table.find(second)) if column]
    columns = named if len(named) == 2 and not table.wanted else table.columns
    columns = table.data_columns() if table.wanted or len(columns) > 2 else columns
    if len(columns) != 2:
        raise InputError(
            f"{table.path}: expected two columns, {what}. Name them as FILE:FIRST,SECOND"
        )
    return [table.complete(column) for column in columns]


def read_centers(source: str | Path, frames: Sequence[Path] = ()) -> Fact[Array]:
    table = read_table(source).for_files(frames)
    names = [plain_name(column.name) for column in table.columns]
    across, up = (
        tuple(name for name in names if re.fullmatch(rf"({_STAR})*({axis})({_STAR})*", name))
        for axis in ("x|col|column", "y|row")
    )
    if any(names) and not (across and up) and not table.wanted:
        raise InputError(
            f"{table.path}: cannot tell which column is x. Give --centers "
            f"{table.path.name}:X_COLUMN,Y_COLUMN"
        )
    x, y = _pair(table, across, up, "x and y")
    return Fact(np.column_stack([x.values, y.values]), table.path.name, table.warnings)


def read_spectrum(source: str | Path, wavelengths: Array | None) -> Fact[Array]:
    """A factor for each channel: one value each, or interpolated in wavelength."""
    if wavelengths is None:
        raise InputError(
            "--spectrum needs data with wavelengths; leave it out or give --wavelengths"
        )
    table = read_table(source)
    columns = table.data_columns()
    if len(columns) == 1 or len(columns[0].values) == 1:
        flux = table.vector(_FLUX_NAMES, "--spectrum").values
        if len(flux) != len(wavelengths):
            raise InputError(
                f"{table.path}: {len(flux)} values for {len(wavelengths)} channels. "
                "Give one for each, or two columns: wavelength and flux"
            )
    else:
        waves, fluxes = _pair(table, WAVELENGTH_NAMES, _FLUX_NAMES, "wavelength and flux")
        grid = micrometres(waves.values, waves.unit, table.path.name).value
        if wavelengths.min() < grid.min() * 0.999 or wavelengths.max() > grid.max() * 1.001:
            raise InputError(
                f"{table.path}: covers {grid.min():.4g} to {grid.max():.4g} µm, but the data "
                "run from "
                f"{wavelengths.min():.4g} to {wavelengths.max():.4g}. Extend the --spectrum"
            )
        flux = np.interp(wavelengths, np.sort(grid), fluxes.values[np.argsort(grid)])
    if flux.max() <= 0:
        raise InputError(f"{table.path}: the --spectrum has no positive flux in any channel")
    return Fact(flux, table.path.name, table.warnings)


def read_transmission(source: str | Path, pixel_scale: float | None) -> Fact[tuple[Array, Array]]:
    """Ascending separations in pixels, and the coronagraph's transmission at each."""
    table = read_table(source)
    names = ("separation", "sep", "radius", "r"), ("transmission", "throughput", "trans", "t")
    radius, passed = _pair(table, *names, "separation and transmission")
    factor = {"mas": 1.0, "arcsec": 1000.0}.get(radius.unit.lower())
    if factor and not pixel_scale:
        raise InputError(f"{table.path}: separations are in {radius.unit}, so give --pixel-scale")
    if passed.values.min() < 0 or passed.values.max() > 1.5:
        raise InputError(f"{table.path}: a --transmission runs from 0 to 1, not in per cent")
    pixels = radius.values * (factor / pixel_scale if factor and pixel_scale else 1)
    order = np.argsort(pixels)
    return Fact((pixels[order], passed.values[order]), table.path.name, table.warnings)
