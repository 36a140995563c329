"""JWST NIRCam and MIRI `calints` files."""

import math
import re

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact

_DO_NOT_USE, _NOT_SCIENCE = 1, 512


def _flagged(quality: Array) -> Mask:
    return np.nan_to_num(quality).astype(np.int64) & (_DO_NOT_USE | _NOT_SCIENCE) != 0


class Jwst(Reader):
    name = "jwst"
    diameter = 6.5
    pixel_flags = ("DQ", _flagged)

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return file.header.text("TELESCOP") == "JWST"

    def unusable(self) -> str | None:
        if self.header.flag("BKGDTARG") or re.search(r"BKG|BACKGROUND", self.target().upper()):
            return "sky background"
        kind = self.header.text("EXP_TYPE")
        if re.search(r"TACQ|TACONFIRM|CORONCAL|DARK|FLAT", kind):
            return f"calibration (EXP_TYPE = {kind})"
        if match := re.search(
            r"_(uncal|rate|rateints|i2d|psfsub|psfstack|psfalign)\.fit", self.file.path.name
        ):
            return f"the pipeline's {match[1]} stage"
        return None

    def target(self) -> str:
        return self.header.text("TARGPROP") or self.header.text("TARGNAME")

    def band(self) -> str:
        pupil = self.header.text("PUPIL")
        return pupil if re.match(r"F\d", pupil) else self.header.text("FILTER")

    def optics(self) -> str:
        return self.header.text("CORONMSK")

    def band_center(self) -> float | None:
        match = re.match(r"F(\d{3,4})", self.band())
        return int(match[1]) / 100 if match else None

    def angles(self, count: int) -> Fact[Array]:
        roll, turn, parity = (
            self.need(key, "--angles") for key in ("ROLL_REF", "V3I_YANG", "VPARITY")
        )
        return Fact(np.array([roll - turn * parity]), "ROLL_REF - V3I_YANG x VPARITY")

    def wavelengths(self, unit: str | None) -> None:
        return None

    def center(self, channels: int) -> Fact[Array] | None:
        if measured := super().center(channels):
            return measured
        point = np.array([self.need(key, "--center") for key in ("CRPIX1", "CRPIX2")]) - 1
        note = (
            "these JWST frames show no sign of alignment, so CRPIX may be the mask's position and "
            "not the star's; dither offsets were not applied. Align them, or give --center or "
            "--centers"
        )
        return Fact(
            point, "keywords CRPIX1 and CRPIX2", (note,) * (not self.file.named("IMSHIFTS"))
        )

    def pixel_scale(self) -> Fact[float] | None:
        area = self.header.number("PIXAR_A2") or 0
        return (
            Fact(1000 * math.sqrt(area), "keyword PIXAR_A2") if area > 0 else super().pixel_scale()
        )
