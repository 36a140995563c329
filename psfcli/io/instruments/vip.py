"""Cubes in VIP's layout. They have no marks, so this reader is chosen with --instrument vip."""

import numpy as np

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact


class Vip(Reader):
    name = "vip"

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return False

    def axes(self) -> str | None:
        return "wave,time"

    def center(self, channels: int) -> Fact[Array]:
        return Fact(np.array(self.hdu.lengths[:-3:-1]) // 2, "VIP's convention, n // 2")
