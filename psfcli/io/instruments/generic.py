"""What any FITS file may say about itself.

An instrument's reader overrides what it knows better.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.errors import InputError
from psfcli.io.fitsfile import FitsFile, Hdu
from psfcli.io.quantities import (
    ANGLE_NAMES,
    WAVELENGTH_NAMES,
    Fact,
    degrees,
    micrometres,
    read_angles,
)
from psfcli.io.tables import Table, fits_columns, plain_name
from psfcli.io.text import Column

Purpose = Literal["angles", "wavelengths", "scale_factors", "psf", "pixel_scale"]

_AUXILIARY = re.compile(
    r"ERR|DQ|VAR|WEIGHT|WHT|MASK|BPM|BAD|QUAL|SIGMA|UNCERT|NOISE|AREA|PSF|REFERENCE"
)
_CALIBRATION = re.compile(
    r"(?<![a-z])(dark|flat|bias|sky|arc|lamp|background|calib)", re.IGNORECASE
)
_SPECTRAL = ("WAVE", "AWAV", "LAMBDA")


class Reader:
    """Reads one HDU of frames. A method returns None for what the file does not say."""

    name: ClassVar[str] = "generic"
    diameter: ClassVar[float | None] = None  # of the telescope, in metres
    pixel_flags: ClassVar[tuple[str | int, Callable[[Array], Mask]] | None] = None

    def __init__(self, file: FitsFile, hdu: Hdu) -> None:
        self.file, self.hdu = file, hdu
        self.header = hdu.header.over(file.header) if hdu.index else hdu.header

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return True

    @classmethod
    def frame_hdus(cls, file: FitsFile) -> list[Hdu]:
        """The first image, and the later ones that continue it one extension at a time."""
        images = [hdu for hdu in file.hdus if hdu.holds_frames]
        images = [h for h in images if h.name == "SCI"] or [
            h for h in images if not _AUXILIARY.search(h.name)
        ]
        if len(images) < 2:
            return images
        first, stem = images[0], re.sub(r"\d", "", images[1].name)
        alike = [
            h
            for h in images[1:]
            if h.lengths == first.lengths and re.sub(r"\d", "", h.name) == stem
        ]
        if len(alike) == 1 and not stem and len(first.lengths) > 2:
            raise file.fault(
                f"HDUs {first.index} and {alike[0].index} could both be the frames. Give --hdu "
                "N or --hdu all"
            )
        follows = re.sub(r"\d", "", first.name) == stem or (first.index == 0 and len(alike) > 1)
        return [first, *alike] if follows else [first]

    def companions(self) -> dict[Purpose, Path]:
        """Side files that the instrument's pipeline writes beside this one."""
        return {}

    def side_angles(self, path: Path, frames: list[Path]) -> Fact[Array]:
        """The angles in a side file that was found rather than named."""
        return read_angles(path, frames)

    def unusable(self) -> str | None:
        """Why these are not frames of the star, if they are not."""
        for key in ("IMAGETYP", "OBSTYPE", "DATA-TYP", "KOAIMTYP", "ESO DPR TYPE"):
            if _CALIBRATION.search(self.header.text(key)):
                return f"calibration ({key} = {self.header.text(key)})"
        if re.fullmatch(r"(dark|flat|bias|sky)s?", self.header.text("OBJECT"), re.IGNORECASE):
            return f"calibration (OBJECT = {self.header.text('OBJECT')})"
        return None

    def is_reference(self) -> bool:
        return self.header.flag("IS_PSF")

    def target(self) -> str:
        return self.header.text("OBJECT") or self.header.text("TARGNAME")

    def band(self) -> str:
        return self.header.text("FILTER")

    def optics(self) -> str:
        """The camera and mask, where frames taken with different ones must not be mixed."""
        return ""

    def exposure_time(self) -> float | None:
        return next(
            filter(None, map(self.header.number, ("ITIME", "ESO DET DIT", "EFFINTTM", "EXPTIME"))),
            None,
        )

    def mirrored(self) -> Fact[bool]:
        matrix = self.cd_matrix()
        doubt = self.name == "generic" and matrix is not None and np.linalg.det(matrix) > 0
        note = "the input's WCS has east clockwise from north; if that is right, give --mirror"
        return Fact(False, "normal unless told", (note,) * bool(doubt))

    def axes(self) -> str | None:
        """The order of a 4-D cube's leading axes."""
        if len(self.hdu.shape) == 4 and (axis := self.spectral_axis()):
            return "time,wave" if axis == 3 else "wave,time"
        return None

    def flag_hdu(self) -> Hdu | None:
        """The HDU, by name or number, whose values `pixel_flags` turns into bad pixels."""
        key = self.pixel_flags[0] if self.pixel_flags else None
        later = self.file.hdus[self.hdu.index + 1 :] if key else []
        return next(
            (h for h in later if key in (h.name, h.index) and h.lengths == self.hdu.lengths), None
        )

    def exposures_kept(self, count: int) -> Fact[int]:
        return Fact(count, "")

    def angles(self, count: int) -> Fact[Array] | None:
        """θ of the `count` exposures, or one for all of them."""
        if column := self.column(ANGLE_NAMES):
            return degrees(column, f"{column.name} in the file")
        for key in ("PARANG", "PARANGLE", "PAR_ANG", "PARALLAC", "AVPARANG", "ROTNORTH"):
            if (angle := self.header.number(key)) is not None:
                return Fact(np.array([angle]), f"keyword {key}")
        return None

    def wavelengths(self, unit: str | None) -> Fact[Array] | None:
        if axis := self.spectral_axis():
            start, header = self.need(f"CRVAL{axis}", "--wavelengths"), self.header
            step = header.number(f"CD{axis}_{axis}")
            step = step or self.need(f"CDELT{axis}", "--wavelengths") * (
                header.number(f"PC{axis}_{axis}") or 1
            )
            origin = header.number(f"CRPIX{axis}")
            offsets = step * (
                np.arange(self.hdu.shape[-axis]) + 1 - (1 if origin is None else origin)
            )
            with np.errstate(all="ignore"):
                values = (
                    start * np.exp(offsets / start)
                    if "LOG" in header.text(f"CTYPE{axis}")
                    else start + offsets
                )
            return micrometres(values, header.text(f"CUNIT{axis}"), "the spectral WCS", unit)
        if column := self.column(WAVELENGTH_NAMES):
            return micrometres(column.values, column.unit, f"{column.name} in the file", unit)
        return None

    def band_center(self) -> float | None:
        """The wavelength of single-band frames, in micrometres."""
        return None

    def center(self, channels: int) -> Fact[Array] | None:
        """The star's 0-based (x, y): one pair, or one for each channel."""
        for prefix, first_pixel in (("PSFCENT", 0), ("STARCEN", 1)):
            x, y = self.header.number(f"{prefix}X"), self.header.number(f"{prefix}Y")
            if x is not None and y is not None:
                return Fact(np.array([x, y]) - first_pixel, f"keywords {prefix}X and {prefix}Y")
        return None

    def pixel_scale(self) -> Fact[float] | None:
        """In milliarcseconds."""
        for key in ("PIXSCALE", "PIXSCAL", "PLTSCALE"):
            if (scale := self.header.number(key) or 0) > 0:
                unit = re.search(r"\bmas\b|milli|arcsec|$", self.header.comment(key).lower())
                in_arcsec = unit[0] == "arcsec" if unit and unit[0] else scale < 1
                return Fact(
                    scale * (1000 if in_arcsec else 1),
                    f"keyword {key}, in {'arcsec' if in_arcsec else 'mas'}",
                )
        if (matrix := self.cd_matrix()) is not None and (area := abs(np.linalg.det(matrix))) > 0:
            return Fact(3.6e6 * math.sqrt(area), "the WCS")
        return None

    def fwhm(self) -> Fact[float] | None:
        return None

    def coordinates(self) -> tuple[float, float] | None:
        """The star's right ascension and declination, in degrees."""
        pairs = [("TARG_RA", "TARG_DEC"), ("RA", "DEC")]
        for right, up in pairs + [("CRVAL1", "CRVAL2")] * (self.cd_matrix() is not None):
            ra, dec = self._angle(right, 15), self._angle(up, 1)
            if ra is not None and dec is not None and abs(dec) <= 90:
                return ra % 360, dec
        return None

    def need(self, key: str, option: str) -> float:
        if (value := self.header.number(key)) is None:
            raise self.ask(f"the header has no number {key}", option)
        return value

    def ask(self, cause: str, option: str) -> InputError:
        return self.file.fault(f"{cause}. Give {option}")

    def column(self, names: tuple[str, ...]) -> Column | None:
        """A vector extension or table column of this file."""
        names = tuple(map(plain_name, names))
        table = Table(self.file.path, self.file.once(names, lambda: fits_columns(self.file, names)))
        column = table.find(names)
        return table.complete(column) if column else None

    def points(self, keys: list[str]) -> Array | None:
        """(n, 2) from cards that each hold "x y"; None unless they all do."""
        try:
            points = np.array([self.header.text(key).split() for key in keys], float)
        except ValueError:
            return None
        return points if points.shape == (len(keys), 2) and np.isfinite(points).all() else None

    def spectral_axis(self) -> int | None:
        axes = range(3, len(self.hdu.shape) + 1)
        return next(
            (n for n in axes if self.header.text(f"CTYPE{n}").upper().startswith(_SPECTRAL)), None
        )

    def cd_matrix(self) -> Array | None:
        """Degrees on the sky per pixel, where the header has a celestial WCS."""
        header = self.header
        if not header.text("CTYPE1").startswith("RA"):
            return None
        cd, pc = (
            [[header.number(f"{kind}{i}_{j}") for j in (1, 2)] for i in (1, 2)]
            for kind in ("CD", "PC")
        )
        steps = [[header.number(f"CDELT{i}") or 0] for i in (1, 2)]
        matrix = np.nan_to_num(np.array(cd, float))
        if not matrix.any():
            turn = np.array(pc, float)
            matrix = np.clip(steps, -1e3, 1e3) * np.clip(
                np.where(np.isnan(turn), np.eye(2), turn), -1e3, 1e3
            )
        return matrix if np.abs(matrix).max() < 1 else None

    def _angle(self, key: str, sexagesimal_unit: float) -> float | None:
        match = re.fullmatch(r"([+-]?)(\d+)[: ](\d+)[: ](\d+\.?\d*)", self.header.text(key))
        if not match:
            return self.header.number(key)
        size = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
        return (-size if match[1] == "-" else size) * sexagesimal_unit
