"""SCExAO/CHARIS extracted cubes."""

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.io.fitsfile import FitsFile, Hdu
from psfcli.io.instruments.generic import Reader
from psfcli.io.quantities import Fact, micrometres

_NORTH = 113.5


def _unlit(inverse_variance: Array) -> Mask:
    return inverse_variance == 0


class Charis(Reader):
    name = "charis"
    diameter = 7.92
    pixel_flags = (2, _unlit)

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return any("LAM_MIN" in hdu.header and "DLOGLAM" in hdu.header for hdu in file.hdus[:2])

    @classmethod
    def frame_hdus(cls, file: FitsFile) -> list[Hdu]:
        return [hdu for hdu in file.hdus if hdu.holds_frames][:1]

    def flag_hdu(self) -> Hdu | None:
        # Without an inverse variance, unlit lenslets still show as exact zeros.
        return super().flag_hdu() or self.hdu

    def band(self) -> str:
        return self.header.text("FILTNAME")

    def angles(self, count: int) -> Fact[Array]:
        # A derotated file keeps its old angle keywords; only its data HDU's matrix changes.
        original = Reader(self.file, self.file.hdus[0]).cd_matrix()
        if _north_up(self.cd_matrix()) and original is not None and not _north_up(original):
            note = "the CHARIS cube is already turned north-up, so its PARANG was not used"
            return Fact(np.zeros(1), "the data HDU's north-up CD matrix", (note,))
        return Fact(np.array([self.need("PARANG", "--angles") + _NORTH]), f"PARANG + {_NORTH}")

    def wavelengths(self, unit: str | None) -> Fact[Array] | None:
        if len(self.hdu.shape) < 3:
            return None
        start, step = (self.need(key, "--wavelengths") for key in ("LAM_MIN", "DLOGLAM"))
        values = start * np.exp(np.clip(step * np.arange(self.hdu.shape[-3]), -50, 50))
        return micrometres(values, "nm", "LAM_MIN exp(k DLOGLAM)", unit)

    def center(self, channels: int) -> Fact[Array] | None:
        points = self.points([f"PSFC_{channel}" for channel in range(channels)])
        return super().center(channels) if points is None else Fact(points, "PSFC keywords")

    def pixel_scale(self) -> Fact[float]:
        return Fact(16.15, "CHARIS's calibration")


def _north_up(matrix: Array | None) -> bool:
    return matrix is not None and abs(matrix[0, 1]) < 1e-5 * matrix[1, 1]
