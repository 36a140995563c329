"""VLT/NACO frames and cubes."""

import numpy as np

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact


class Naco(Reader):
    name = "naco"
    diameter = 8.2

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return file.header.text("INSTRUME") == "NAOS+CONICA"

    def target(self) -> str:
        return self.header.text("ESO OBS TARG NAME") or super().target()

    def band(self) -> str:
        wavelength = self.band_center()
        return self.header.text("ESO INS OPTI6 ID") + (f" {wavelength:g}um" if wavelength else "")

    def optics(self) -> str:
        return self.header.text("ESO INS OPTI7 ID")

    def band_center(self) -> float | None:
        return self.header.number("ESO INS CWLEN")

    def exposures_kept(self, count: int) -> Fact[int]:
        """A frame past NDIT is said to be the cube's mean.

        That is unconfirmed, so it is checked.
        """
        if count < 3 or count - 1 != self.header.number("ESO DET NDIT"):
            return Fact(count, "")
        samples = np.concatenate(
            [p.reshape(len(p), -1)[:, ::97].copy() for p in self.file.planes(self.hdu)]
        )
        samples = samples[:, np.isfinite(samples).all(axis=0)]
        offsets = np.abs(samples - samples[:-1].mean(axis=0)).sum(axis=1)
        if offsets[-1] < 0.3 * offsets[:-1].min():
            return Fact(
                count - 1, "", ("the last frame of each NACO cube is its mean, and was dropped",)
            )
        return Fact(
            count,
            "",
            ("NACO cubes have a frame more than NDIT; it is not their mean, so it was kept",),
        )

    def angles(self, count: int) -> Fact[Array]:
        start = self.need("ESO ADA POSANG", "--angles")
        end = self.header.number("ESO ADA POSANG END")
        if end is None and count > 1:
            raise self.ask("the cube's header has no ESO ADA POSANG END", "--angles")
        turn = 0 if end is None else (end - start + 180) % 360 - 180
        note = "NACO headers lack the true-north correction; --angle-offset adds your epoch's"
        return Fact(
            start + turn * (np.arange(count) + 0.5) / count, "ESO ADA POSANG to POSANG END", (note,)
        )

    def pixel_scale(self) -> Fact[float] | None:
        scale = self.header.number("ESO INS PIXSCALE") or 0
        return (
            Fact(1000 * scale, "keyword ESO INS PIXSCALE") if scale > 0 else super().pixel_scale()
        )
