"""Instruments that are recognised only so that their angles are asked for, not guessed."""

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact


class Eris(Reader):
    name = "eris"
    diameter = 8.2

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return file.header.text("INSTRUME") == "ERIS"

    def angles(self, count: int) -> Fact[Array]:
        raise self.ask(
            "ERIS's angle and parity conventions are unconfirmed",
            "--angles FILE, and --mirror if needed",
        )


class Lmircam(Reader):
    name = "lmircam"
    diameter = 8.4

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return "LBT_PARA" in file.header

    def angles(self, count: int) -> Fact[Array]:
        raise self.ask(
            "LMIRCam's true north and parity depend on the aperture and epoch",
            "--angles LBT_PARA with --angle-offset, and --mirror if needed",
        )
