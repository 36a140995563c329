"""Survey the inputs: the timeline, then the star's place, the scale and the PSF."""

import math
from pathlib import Path

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.errors import InputError
from psfcli.geometry.sky import Field
from psfcli.geometry.stamps import fit_gaussian
from psfcli.io import limits
from psfcli.io.findings import Findings
from psfcli.io.instruments.generic import Reader
from psfcli.io.layout import Part, plane_count
from psfcli.io.psf import read_psf
from psfcli.io.quantities import (
    Fact,
    read_centers,
)
from psfcli.io.sequence import SAME_CENTER, Sequence
from psfcli.io.sorting import summarise
from psfcli.io.tables import read_table
from psfcli.io.timeline import find_angles, find_planes, find_wavelengths, same_wavelengths
from psfcli.runtime.memory import spell_size
from psfcli.settings.commands import InputSettings

_MAS_PER_RADIAN = math.degrees(3.6e6)


def survey(settings: InputSettings, *, timeline: bool = True, tolerant: bool = False) -> Sequence:
    """Read the headers and side files.

    Without a `timeline` no angles or wavelengths are looked for, and every plane is a frame. If
    `tolerant`, angles that cannot be found are a warning.
    """
    return _Survey(settings).sequence(timeline, tolerant)


class _Survey(Findings):
    def __init__(self, settings: InputSettings) -> None:
        super().__init__(settings)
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
        wavelengths = find_wavelengths(self) if timeline else None
        grids = [find_planes(self, reader, wavelengths, timeline) for reader in self.readers]
        science = self.science_parts(grids)
        references = [self.reference_part(r, wavelengths, timeline) for r in self.sorted.references]
        parity = (
            self.first.mirrored() if settings.mirror is None else Fact(settings.mirror, "--mirror")
        )
        frame = Field(
            science[0].shape, self.common_center(science, references), self.take("mirrored", parity)
        )
        result = Sequence(
            science,
            references,
            frame,
            wavelengths=wavelengths,
            files=self.files,
            origins=self.origins,
        )
        try:
            result.angles = find_angles(self, grids) if timeline else None
        except InputError as error:
            if not tolerant or settings.angles:
                raise
            self.warnings.append(str(error))
        result.pixel_scale = self.pixel_scale()
        times = [time for reader in self.readers if (time := reader.exposure_time())]
        if times and max(times) > 1.5 * min(times):
            self.warnings.append(
                f"exposure times run from {min(times):g} to {max(times):g} s, and the frames "
                "were not scaled; --select KEYWORD=VALUE keeps one"
            )
        if timeline:
            result.psf, result.fwhm = self.psf_and_fwhm(result)
        result.set_aside = {
            p: why for p, why in self.sorted.set_aside.items() if p not in self.files
        }
        if result.set_aside:
            self.warnings.append(f"set aside: {summarise(result.set_aside)}")
        result.warnings = list(dict.fromkeys(self.warnings))
        return result

    def science_parts(self, grids: list[Index]) -> list[Part]:
        if self.settings.centers and not self.already_applied("--centers", "ALIGNED"):
            table = self.take(
                "center", read_centers(self.reading(self.settings.centers, "centres"), self.paths)
            )
            exposures, channels = sum(map(len, grids)), grids[0].shape[1]
            if len(table) not in (exposures, exposures * channels):
                raise InputError(
                    f"{self.settings.centers}: {len(table)} centres for {exposures} frames. "
                    "Give --centers, one a frame"
                )
            centers = np.split(
                table.reshape(exposures, -1, 2), np.cumsum([len(g) for g in grids])[:-1]
            )
        elif self.settings.center:
            point = self.take("center", Fact(np.array(self.settings.center), "--center"))
            centers = [point] * len(grids)
        else:
            centers = [
                self.take("center", self.star(r, g.shape[1], "--center"))
                for r, g in zip(self.readers, grids)
            ]
        return [_part(*each) for each in zip(self.readers, grids, centers)]

    def star(self, reader: Reader, channels: int, option: str) -> Fact[Array]:
        ny, nx = reader.hdu.lengths[-2:]
        whose = "the star" if option == "--center" else "the references' star"
        note = (
            f"no centre is given: {whose} was assumed to be at ({nx // 2}, {ny // 2}); "
            f"{option} X Y sets it"
        )
        return reader.center(channels) or Fact(np.array([nx // 2, ny // 2]), "assumed", (note,))

    def reference_part(self, reader: Reader, wavelengths: Array | None, timeline: bool) -> Part:
        settings = self.settings
        own = reader.wavelengths(settings.wavelength_unit) if timeline else None
        if own and (
            len(own.value) > 1
            if wavelengths is None
            else not same_wavelengths(own.value, wavelengths)
        ):
            raise reader.ask(
                "its wavelengths differ from the science frames'", "a --reference of the same band"
            )
        grid = find_planes(self, reader, wavelengths, timeline)
        stated, science = reader.center(grid.shape[1]), self.first.center(grid.shape[1])
        # --center corrects references too, unless they are known to differ from the science frames.
        alike = reader.hdu.lengths[-2:] == self.first.hdu.lengths[-2:] and (
            stated is None or (science is not None and np.array_equal(stated.value, science.value))
        )
        point = settings.reference_center or (settings.center if alike else None)
        fact = (
            Fact(np.array(point), "option")
            if point
            else self.star(reader, grid.shape[1], "--reference-center")
        )
        return _part(reader, grid, self.take("reference_center", fact))

    def common_center(self, science: list[Part], references: list[Part]) -> tuple[float, float]:
        points = np.concatenate([part.centers.reshape(-1, 2) for part in science])
        x, y = np.median(points, axis=0)
        shifts = {p: np.hypot(*(p.centers - (x, y)).reshape(-1, 2).T) for p in science + references}
        if moved := sum(np.count_nonzero(each > SAME_CENTER) for each in shifts.values()):
            worst = max(shifts, key=lambda part: shifts[part].max())
            self.warnings.append(
                f"{moved} frames were shifted to put the star at ({x:.2f}, {y:.2f}), by up to "
                f"{shifts[worst].max():.2f} px ({worst.reader.file.path.name})"
            )
        if any(part.shape != science[0].shape for part in references):
            self.warnings.append(
                "references of another shape were cropped or padded round their star"
            )
        return float(x), float(y)

    def pixel_scale(self) -> float | None:
        given = self.settings.pixel_scale
        if given and given < 1:
            self.warnings.append(f"--pixel-scale {given:g} is in milliarcseconds, not arcseconds")
        scales = [each.value for reader in self.readers if (each := reader.pixel_scale())]
        if scales and not given and max(scales) > 1.02 * min(scales):
            raise InputError(
                f"the inputs mix pixel scales of {min(scales):.4g} and {max(scales):.4g} mas. "
                "Name the files of one, or choose with --select"
            )
        fact = Fact(given, "--pixel-scale") if given else None
        if not fact and (path := self.side_file("pixel_scale", essential=False)):
            try:
                value = float(read_table(path).vector((), "--pixel-scale").values[0])
                fact = Fact(
                    value * (1000 if value < 1 else 1), Path(self.reading(path, "pixel scale")).name
                )
            except InputError:
                self.warnings.append(
                    f"{path.name} holds no readable pixel scale; give --pixel-scale"
                )
        fact = fact or self.first.pixel_scale()
        return self.take("pixel_scale", fact) if fact and 0 < fact.value <= 1e5 else None

    def psf_and_fwhm(self, found: Sequence) -> tuple[Array | None, float | None]:
        settings, psf = self.settings, None
        fact = Fact(settings.fwhm, "--fwhm") if settings.fwhm else None
        if not fact and not settings.psf:
            fact = self.first.fwhm()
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
            shortest = 0 if found.wavelengths is None else found.wavelengths.argmin()
            fact = Fact(
                fit_gaussian(psf[shortest]).fwhm, f"a Gaussian fit of {self.origins['psf']}"
            )
        wavelength = (
            self.first.band_center() if found.wavelengths is None else found.wavelengths.min()
        )
        known = "scale factors" not in self.files.values()
        if (
            not fact
            and known
            and wavelength
            and found.pixel_scale
            and (diameter := self.first.diameter)
        ):
            width = wavelength * 1e-6 / diameter * _MAS_PER_RADIAN / found.pixel_scale
            fact = Fact(float(width), f"λ/D at {wavelength:.4g} µm and {diameter:g} m")
        return psf, self.take("fwhm", fact) if fact and 0.5 <= fact.value <= 1000 else None


def _part(reader: Reader, grid: Index, centers: Array) -> Part:
    ny, nx = reader.hdu.lengths[-2:]
    points = np.reshape(centers, (-1, 2))
    if (
        outside := points[(points < -0.5).any(axis=1) | (points > (nx - 0.5, ny - 0.5)).any(axis=1)]
    ).size:
        x, y = outside[0]
        raise reader.ask(
            f"the star at ({x:g}, {y:g}) lies outside the {nx} x {ny} frame",
            "--center X Y, 0-based",
        )
    return Part(reader, grid, np.broadcast_to(centers, (*grid.shape, 2)).astype(float))
