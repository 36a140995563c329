"""Gemini Planet Imager spectral cubes.

Their DQ plane is ignored: its meaning in cubes is unconfirmed.
"""

import numpy as np

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact, micrometres

_OLD_IFS_ROTATION = 23.5


class Gpi(Reader):
    name = "gpi"
    diameter = 7.77

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return file.header.text("INSTRUME") == "GPI"

    def unusable(self) -> str | None:
        axis = self.header.text("CTYPE3")
        if axis in ("KLMODES", "STOKES"):
            return f"not a spectral cube (its third axis is {axis})"
        return super().unusable()

    def band(self) -> str:
        name = self.header.text("IFSFILT")
        return name.split("_")[1] if "_" in name else name

    def mirrored(self) -> Fact[bool]:
        return Fact(True, "GPI's optics")

    def angles(self, count: int) -> Fact[Array]:
        turn = self.header.number("IFSROTAT")
        angle = (
            self.need("AVPARANG", "--angles") + (_OLD_IFS_ROTATION if turn is None else turn) - 90
        )
        return Fact(
            np.array([angle]),
            f"AVPARANG + {_OLD_IFS_ROTATION if turn is None else 'IFSROTAT'} - 90",
        )

    def wavelengths(self, unit: str | None) -> Fact[Array] | None:
        if len(self.hdu.shape) < 3:
            return None
        # CRVAL3 is the first plane's whatever CRPIX3 says.
        start, step = (self.need(key, "--wavelengths") for key in ("CRVAL3", "CD3_3"))
        return micrometres(
            start + step * np.arange(self.hdu.shape[-3]), "um", "CRVAL3 + k CD3_3", unit
        )

    def center(self, channels: int) -> Fact[Array] | None:
        spots = self.points(
            [f"SATS{channel}_{spot}" for channel in range(channels) for spot in range(4)]
        )
        if spots is None:
            return super().center(channels)
        return Fact(
            spots.reshape(channels, 4, 2).mean(axis=1), "the satellite spots (SATS keywords)"
        )

    def pixel_scale(self) -> Fact[float]:
        return Fact(14.161, "GPI's calibration")
