"""Files that psfcli wrote. Those of `simulate` and `inject` are complete sequences."""

from pathlib import Path

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile, Hdu
from psfcli.io.instruments.generic import Purpose, Reader
from psfcli.io.quantities import Fact


class Own(Reader):
    name = "psfcli"

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return "PSFCLI" in file.header and "COMMAND" in file.header

    @classmethod
    def frame_hdus(cls, file: FitsFile) -> list[Hdu]:
        return [hdu for hdu in file.hdus[:1] if hdu.holds_frames]

    def companions(self) -> dict[Purpose, Path]:
        return {"psf": self.file.path} if self.file.named("PSF") else {}

    def mirrored(self) -> Fact[bool]:
        return Fact(self.header.flag("MIRRORED"), "keyword MIRRORED")

    def axes(self) -> str | None:
        return "time,wave"

    def wavelengths(self, unit: str | None) -> Fact[Array] | None:
        return super().wavelengths("um")

    def fwhm(self) -> Fact[float] | None:
        width = self.header.number("FWHM")
        return Fact(width, "keyword FWHM") if width else None
