"""Keck/NIRC2 frames."""

import numpy as np

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact

_LATITUDE = 19.8260
_REALIGNED = "2015-04-13"


class Nirc2(Reader):
    name = "nirc2"
    diameter = 10.0

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return "NIRC2" in (file.header.text("CURRINST"), file.header.text("INSTRUME"))

    def unusable(self) -> str | None:
        closed = self.header.text("SHRNAME").lower() == "closed"
        return "calibration (shutter closed)" if closed else super().unusable()

    def target(self) -> str:
        return self.header.text("TARGNAME") or self.header.text("OBJECT")

    def optics(self) -> str:
        return "+".join(filter(None, map(self.header.text, ("CAMNAME", "SLITNAME"))))

    def band_center(self) -> float | None:
        return self.header.number("CENWAVE") or self.header.number("EFFWAVE")

    def _before_realignment(self) -> bool:
        return "" < self.header.text("DATE-OBS") < _REALIGNED

    def angles(self, count: int) -> Fact[Array]:
        if (stored := self.header.number("ROTNORTH")) is not None:
            return Fact(np.array([stored]), "keyword ROTNORTH")
        narrow = self.header.text("CAMNAME") == "narrow"
        north = (-0.252 if self._before_realignment() else -0.262) * narrow
        angle = self.need("ROTPOSN", "--angles") - self.need("INSTANGL", "--angles") + north
        rule, mode = f"ROTPOSN - INSTANGL {north:+}", self.header.text("ROTMODE")
        if mode == "position angle":
            return Fact(np.array([angle]), rule)
        if mode != "vertical angle":
            raise self.ask(f"no angle rule is known for ROTMODE = {mode!r}", "--angles")
        key = "PARANG" if "PARANG" in self.header or "PARANTEL" not in self.header else "PARANTEL"
        smear = self._smear()
        origin = f"{key} + {rule}" + ", at mid-exposure" * bool(smear)
        note = "the NIRC2 headers have no PARANG, so PARANTEL stands in for it"
        return Fact(
            np.array([self.need(key, "--angles") + angle + smear]),
            origin,
            (note,) * (key != "PARANG"),
        )

    def _smear(self) -> float:
        """The mean change of the parallactic angle over the exposure; the header has its start."""
        hour, dec, time = (self.header.number(key) for key in ("HA", "DEC", "ITIME"))
        if hour is None or dec is None or time is None:
            return 0.0
        seconds = np.linspace(0, min(time * (self.header.number("COADDS") or 1), 3600), 21)
        hours, dec, latitude = (
            np.radians(hour + seconds / 239.3447),
            np.radians(dec),
            np.radians(_LATITUDE),
        )
        turn = np.unwrap(
            np.arctan2(np.sin(hours), np.cos(dec) * np.tan(latitude) - np.sin(dec) * np.cos(hours))
        )
        return float(np.degrees(turn.mean() - turn[0]))

    def pixel_scale(self) -> Fact[float] | None:
        camera = self.header.text("CAMNAME")
        scales = {
            "narrow": 9.952 if self._before_realignment() else 9.971,
            "medium": 19.829,
            "wide": 39.686,
        }
        return (
            Fact(scales[camera], f"the {camera} camera")
            if camera in scales
            else super().pixel_scale()
        )
