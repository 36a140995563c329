"""Everything about a sequence but its pixels, with where each value came from."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.errors import InputError
from psfcli.geometry.sky import Field
from psfcli.io import limits
from psfcli.io.instruments.generic import Purpose, Reader
from psfcli.io.layout import Part, distinct_channels, plane_count, plane_grid
from psfcli.io.psf import read_psf
from psfcli.io.quantities import (
    Fact,
    degrees,
    micrometres,
    read_angles,
    read_centers,
    read_scale_factors,
    read_wavelengths,
)
from psfcli.io.sorting import sort_inputs, summarise
from psfcli.io.tables import read_table
from psfcli.io.text import Column
from psfcli.runtime.memory import spell_size
from psfcli.settings.base import flag_name, is_keyword, split_column
from psfcli.settings.commands import InputSettings

Value = TypeVar("Value")

_SAME_WAVELENGTH = 5e-3  # relative; files of one sequence differ by less
SAME_CENTER = 1e-3  # pixels
_MAS_PER_RADIAN = math.degrees(3.6e6)


@dataclass
class Sequence:
    """`files` maps every file that is read to its role; `origins` says where each value came from."""

    science: list[Part]
    references: list[Part]
    frame: Field
    angles: Array | None = None
    wavelengths: Array | None = None
    pixel_scale: float | None = None
    fwhm: float | None = None
    psf: Array | None = None
    files: dict[Path, str] = field(default_factory=dict)
    set_aside: dict[Path, str] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def first(self) -> Reader:
        return self.science[0].reader

    @property
    def exposures(self) -> int:
        return sum(len(part.planes) for part in self.science)

    @property
    def channels(self) -> int:
        return int(self.science[0].planes.shape[1])


def survey(settings: InputSettings, *, timeline: bool = True, tolerant: bool = False) -> Sequence:
    """Read the headers and side files.

    Without a `timeline` no angles or wavelengths are looked for, and every plane is a frame. If
    `tolerant`, angles that cannot be found are a warning.
    """
    return _Survey(settings).sequence(timeline, tolerant)


def keyword_values(readers: list[Reader], key: str, option: str) -> list[Column]:
    """For each HDU, a keyword's value, or the vector or table column of that name in its file."""
    found = []
    for reader in readers:
        value = reader.header.number(key)
        column = reader.column((key,)) if value is None else Column(key, "", np.array([value]))
        if column is None:
            raise reader.file.fault(f"{option} {key}: no such file, and no number or column {key} in here. Check the name")
        found.append(column)
    return found


def per_exposure(readers: list[Reader], values: list[Array], counts: list[int], what: str) -> Array:
    """Joins each HDU's values: one for it all, one an exposure, or one an exposure of its whole file."""
    in_file: dict[Path, int] = {}
    for reader, count in zip(readers, counts):
        in_file[reader.file.path] = in_file.get(reader.file.path, 0) + count
    done, joined = dict.fromkeys(in_file, 0), []
    for reader, own, count in zip(readers, values, counts):
        path = reader.file.path
        if len(own) not in (1, in_file[path]):
            raise reader.file.fault(f"holds {len(own)} {what} for {in_file[path]} frames. Give a table that matches")
        joined.append(np.resize(own, count) if len(own) == 1 else own[done[path] :][:count])
        done[path] += count
    return np.concatenate(joined)


class _Survey:
    def __init__(self, settings: InputSettings) -> None:
        self.settings, self.sorted = settings, sort_inputs(settings)
        self.readers, self.first = self.sorted.science, self.sorted.science[0]
        self.origins: dict[str, str] = {}
        self.warnings = list(self.sorted.warnings)
        self.files = {reader.file.path: "science" for reader in self.readers}
        self.files |= {r.file.path: "reference" for r in self.sorted.references if r.file.path not in self.files}
        everything = self.readers + self.sorted.references
        planes = [plane_count(reader) for reader in everything]
        size = 4 * sum(math.prod(reader.hdu.shape) for reader in everything)
        if sum(planes) > limits.PLANES or size > limits.CUBE_BYTES:
            raise InputError(
                f"{sum(planes)} frames of {spell_size(size)} are over the limit of {limits.PLANES} "
                f"frames or {spell_size(limits.CUBE_BYTES)}. Crop or split the sequence"
            )

    def sequence(self, timeline: bool, tolerant: bool) -> Sequence:
        settings = self.settings
        wavelengths = self.wavelengths() if timeline else None
        grids = [self.grid(reader, wavelengths, timeline) for reader in self.readers]
        science = self.science_parts(grids)
        references = [self.reference_part(r, wavelengths, timeline) for r in self.sorted.references]
        parity = self.first.mirrored() if settings.mirror is None else Fact(settings.mirror, "--mirror")
        frame = Field(science[0].shape, self.common_center(science, references), self.take("mirrored", parity))
        result = Sequence(science, references, frame, wavelengths=wavelengths, files=self.files, origins=self.origins)
        try:
            result.angles = self.angles(grids) if timeline else None
        except InputError as error:
            if not tolerant or settings.angles:
                raise
            self.warnings.append(str(error))
        result.pixel_scale = self.pixel_scale()
        if timeline:
            result.psf, result.fwhm = self.psf_and_fwhm(result)
        result.set_aside = {p: why for p, why in self.sorted.set_aside.items() if p not in self.files}
        if result.set_aside:
            self.warnings.append(f"set aside: {summarise(result.set_aside)}")
        result.warnings = list(dict.fromkeys(self.warnings))
        return result

    def take(self, name: str, fact: Fact[Value]) -> Value:
        self.origins.setdefault(name, fact.origin)
        self.warnings += fact.warnings
        return fact.value

    def reading(self, source: str | Path, role: str) -> str | Path:
        self.files.setdefault(Path(split_column(str(source))[0]), role)
        return source

    def side_file(self, purpose: Purpose, essential: bool = True) -> Path | None:
        """The instrument's own side file, else the only one of its kind among the inputs."""
        if len({reader.file.path for reader in self.readers}) == 1 and (own := self.first.companions().get(purpose)):
            return own
        found = self.sorted.side_files.get(purpose, [])
        if len(found) > 1 and essential:
            names = ", ".join(path.name for path in found[:6])
            raise InputError(f"any of {names} could hold the {purpose}. Choose with {flag_name(purpose)}")
        return found[0] if len(found) == 1 else None

    def wavelengths(self) -> Array | None:
        settings, unit = self.settings, self.settings.wavelength_unit
        given = settings.wavelengths or settings.scale_factors
        source = given or self.side_file("wavelengths")
        factors = settings.scale_factors or (None if source else self.side_file("scale_factors"))
        if factors:
            facts = [read_scale_factors(self.reading(factors, "scale factors"))]
        elif source and not is_keyword(str(source)):
            facts = [read_wavelengths(self.reading(source, "wavelengths"), unit)]
        elif source:
            columns = keyword_values(self.readers, str(source), "--wavelengths")
            facts = [micrometres(c.values, c.unit, f"keyword {source}", unit) for c in columns]
        else:
            facts = [fact for reader in self.readers if (fact := reader.wavelengths(unit))]
        if not facts:
            return None
        values = distinct_channels(self.take("wavelengths", facts[0]))
        if not all(_same_wavelengths(distinct_channels(fact.value), values) for fact in facts[1:]):
            raise InputError(
                f"the inputs differ in their wavelengths ({facts[0].origin}). Choose files of one "
                "band with --select, or stack single channels into cubes"
            )
        if len(np.unique(values)) < len(values):
            raise InputError(f"{facts[0].origin}: a wavelength is repeated. Give --wavelengths, one a channel")
        return values

    def grid(self, reader: Reader, wavelengths: Array | None, timeline: bool) -> Index:
        if timeline:
            grid = plane_grid(reader, None if wavelengths is None else len(wavelengths), self.settings.axes)
        else:
            grid = np.arange(plane_count(reader))[:, None]
        kept = reader.exposures_kept(len(grid))
        self.warnings += kept.warnings
        return grid[: kept.value]

    def angles(self, grids: list[Index]) -> Array:
        settings, counts = self.settings, [len(grid) for grid in grids]
        if settings.angles and not is_keyword(settings.angles):
            fact = read_angles(self.reading(settings.angles, "angles"))
            if "rotnth" in fact.origin and not settings.negate_angles:
                self.warnings.append("the SPHERE Data Center's rotnth files hold minus the angle: give --negate-angles")
        elif not settings.angles and (path := self.side_file("angles")):
            fact = self.first.side_angles(Path(self.reading(path, "angles")))
        else:
            fact = self.header_angles(counts, grids[0].shape[1])
        angles = _one_per_exposure(self.take("angles", fact), sum(counts), grids[0].shape[1])
        if len(angles) == len(counts) and set(counts) != {1} and len(counts) > 1:
            self.warnings.append(f"{fact.origin} has one angle a file, which all its frames were given")
            angles = np.repeat(angles, counts)
        if len(angles) != sum(counts):
            raise InputError(f"{fact.origin}: {len(angles)} angles for {sum(counts)} frames. Give --angles, one a frame")
        if np.abs(angles).max() > 1e6:
            raise InputError(f"{fact.origin}: {np.abs(angles).max():g} is not an angle in degrees. Give other --angles")
        unsure = self.first.name == "generic" or settings.angles or "angles" in self.files.values()
        if unsure and ", in " not in fact.origin and np.ptp(angles) > 0 and np.abs(angles).max() <= 2 * np.pi:
            self.warnings.append(f"the angles of {fact.origin} all lie within ±2π, like radians, but were read as degrees")
        if settings.negate_angles or settings.angle_offset:
            self.origins["angles"] += ", negated" * settings.negate_angles + f", {settings.angle_offset:+g}°"
        return (-angles if settings.negate_angles else angles) + settings.angle_offset

    def header_angles(self, counts: list[int], channels: int) -> Fact[Array]:
        if key := self.settings.angles:
            facts = [degrees(c, f"keyword {key}") for c in keyword_values(self.readers, key, "--angles")]
        else:
            facts = []
            for reader, count in zip(self.readers, counts):
                if (fact := reader.angles(count)) is None:
                    raise reader.ask("has no parallactic angles (PARANG)", "--angles FILE_OR_KEYWORD")
                facts.append(fact)
        values = [_one_per_exposure(fact.value, count, channels) for fact, count in zip(facts, counts)]
        origin = "; ".join(dict.fromkeys(fact.origin for fact in facts))
        warnings = tuple(warning for fact in facts for warning in fact.warnings)
        return Fact(per_exposure(self.readers, values, counts, "angles"), origin, warnings)

    def science_parts(self, grids: list[Index]) -> list[Part]:
        if self.settings.centers:
            table = self.take("center", read_centers(self.reading(self.settings.centers, "centres")))
            exposures, channels = sum(map(len, grids)), grids[0].shape[1]
            if len(table) not in (exposures, exposures * channels):
                raise InputError(f"{self.settings.centers}: {len(table)} centres for {exposures} frames. Give --centers, one a frame")
            centers = np.split(table.reshape(exposures, -1, 2), np.cumsum([len(g) for g in grids])[:-1])
        elif self.settings.center:
            centers = [self.take("center", Fact(np.array(self.settings.center), "--center"))] * len(grids)
        else:
            centers = [self.take("center", self.star(r, g.shape[1], "--center")) for r, g in zip(self.readers, grids)]
        return [_part(*each) for each in zip(self.readers, grids, centers)]

    def star(self, reader: Reader, channels: int, option: str) -> Fact[Array]:
        ny, nx = reader.hdu.lengths[-2:]
        whose = "the star" if option == "--center" else "the references' star"
        note = f"no centre is given: {whose} was assumed to be at ({nx // 2}, {ny // 2}); {option} X Y sets it"
        return reader.center(channels) or Fact(np.array([nx // 2, ny // 2]), "assumed", (note,))

    def reference_part(self, reader: Reader, wavelengths: Array | None, timeline: bool) -> Part:
        settings = self.settings
        own = reader.wavelengths(settings.wavelength_unit) if timeline else None
        if own and (len(own.value) > 1 if wavelengths is None else not _same_wavelengths(own.value, wavelengths)):
            raise reader.ask("its wavelengths differ from the science frames'", "a --reference of the same band")
        grid = self.grid(reader, wavelengths, timeline)
        stated, science = reader.center(grid.shape[1]), self.first.center(grid.shape[1])
        # --center corrects references too, unless they are known to differ from the science frames.
        alike = reader.hdu.lengths[-2:] == self.first.hdu.lengths[-2:] and (
            stated is None or (science is not None and np.array_equal(stated.value, science.value))
        )
        point = settings.reference_center or (settings.center if alike else None)
        fact = Fact(np.array(point), "option") if point else self.star(reader, grid.shape[1], "--reference-center")
        return _part(reader, grid, self.take("reference_center", fact))

    def common_center(self, science: list[Part], references: list[Part]) -> tuple[float, float]:
        points = np.concatenate([part.centers.reshape(-1, 2) for part in science])
        x, y = np.median(points, axis=0)
        shifts = np.concatenate([np.hypot(*(p.centers - (x, y)).reshape(-1, 2).T) for p in science + references])
        if moved := np.count_nonzero(shifts > SAME_CENTER):
            self.warnings.append(f"{moved} frames were shifted, by up to {shifts.max():.2f} px, to put the star at ({x:.2f}, {y:.2f})")
        if any(part.shape != science[0].shape for part in references):
            self.warnings.append("references of another shape were cropped or padded round their star")
        return float(x), float(y)

    def pixel_scale(self) -> float | None:
        fact = Fact(self.settings.pixel_scale, "--pixel-scale") if self.settings.pixel_scale else None
        if not fact and (path := self.side_file("pixel_scale", essential=False)):
            try:
                value = float(read_table(path).vector((), "--pixel-scale").values[0])
                fact = Fact(value * (1000 if value < 1 else 1), Path(self.reading(path, "pixel scale")).name)
            except InputError:
                self.warnings.append(f"{path.name} holds no readable pixel scale; give --pixel-scale")
        fact = fact or self.first.pixel_scale()
        return self.take("pixel_scale", fact) if fact and 0 < fact.value <= 1e5 else None

    def psf_and_fwhm(self, found: Sequence) -> tuple[Array | None, float | None]:
        settings, psf = self.settings, None
        fact = Fact(settings.fwhm, "--fwhm") if settings.fwhm else None if settings.psf else self.first.fwhm()
        if path := settings.psf or self.side_file("psf", essential=False):
            try:
                stamps = read_psf(Path(path), found.channels)
                self.reading(path, "psf")
                psf = self.take("psf", stamps)
            except InputError as error:
                if settings.psf:
                    raise
                self.warnings.append(f"{error}. It was not used")
        if not fact and psf is not None:
            from psfcli.geometry.stamps import fit_gaussian

            shortest = 0 if found.wavelengths is None else found.wavelengths.argmin()
            fact = Fact(fit_gaussian(psf[shortest]).fwhm, f"a Gaussian fit of {self.origins['psf']}")
        wavelength = self.first.band_center() if found.wavelengths is None else found.wavelengths.min()
        known = "scale factors" not in self.files.values()
        if not fact and known and wavelength and found.pixel_scale and (diameter := self.first.diameter):
            width = wavelength * 1e-6 / diameter * _MAS_PER_RADIAN / found.pixel_scale
            fact = Fact(float(width), f"λ/D at {wavelength:.4g} µm and {diameter:g} m")
        return psf, self.take("fwhm", fact) if fact and 0.5 <= fact.value <= 1000 else None


def _same_wavelengths(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, _SAME_WAVELENGTH, 0)


def _one_per_exposure(angles: Array, exposures: int, channels: int) -> Array:
    """Angles that are listed plane by plane, as pyKLIP has them, reduced to one an exposure."""
    if len(angles) == exposures * channels and not np.ptp(angles.reshape(exposures, -1), axis=1).any():
        return angles[::channels]
    return angles


def _part(reader: Reader, grid: Index, centers: Array) -> Part:
    ny, nx = reader.hdu.lengths[-2:]
    points = np.reshape(centers, (-1, 2))
    if (outside := points[(points < -0.5).any(axis=1) | (points > (nx - 0.5, ny - 0.5)).any(axis=1)]).size:
        x, y = outside[0]
        raise reader.ask(f"the star at ({x:g}, {y:g}) lies outside the {nx} x {ny} frame", "--center X Y, 0-based")
    return Part(reader, grid, np.broadcast_to(centers, (*grid.shape, 2)).astype(float))
