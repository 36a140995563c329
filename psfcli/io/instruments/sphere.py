"""VLT/SPHERE cubes from vlt-sphere and from the SPHERE Data Center."""

import re
from pathlib import Path

import numpy as np

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Purpose, Reader
from psfcli.io.quantities import Fact, read_angles

_VLT_SPHERE: dict[Purpose, str] = {
    "angles": r"^science_derot\.fits",
    "wavelengths": r"^wavelength\.fits",
    "psf": r"^psf_cube\.fits",
}
_DATA_CENTER: dict[Purpose, str] = {
    "angles": r"rotnth.*\.fits",
    "wavelengths": r"LAMBDA_INFO.*\.fits",
    "psf": r"PSF_MASTER_CUBE.*median_unsat.*\.fits",
}


def _shared_start(first: str, second: str) -> int:
    return next((n for n, (a, b) in enumerate(zip(first, second)) if a != b), len(first))


class Sphere(Reader):
    name = "sphere"
    diameter = 8.0

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        header, name = file.header, file.path.name
        if re.match(r"(science|starcenter)_cube\.fits", name):
            return any(file.path.parent.glob("science_derot.fits*"))
        return (
            header.text("ESO SEQ ARM") in ("IRDIS", "IFS")
            or header.text("INSTRUME") == "SPHERE"
            or header.text("ESO PRO REC1 ID").startswith("sph_")
            or "MASTER_CUBE" in name
        )

    @property
    def _from_data_center(self) -> bool:
        header = self.header
        marked = "PIXSCAL" in header or header.text("ESO PRO REC1 ID") == "sph_ifs_science_dr"
        return "MASTER_CUBE" in self.file.path.name or marked

    def unusable(self) -> str | None:
        if self.file.path.name.startswith("starcenter_") or (
            "CENTER" in self.header.text("ESO DPR TYPE") and not self._from_data_center
        ):
            return "star-centring frames"
        return super().unusable()

    def band(self) -> str:
        return self.header.text("ESO INS COMB IFLT")

    def companions(self) -> dict[Purpose, Path]:
        own, found = self.file.path, {}
        for purpose, pattern in (_DATA_CENTER if self._from_data_center else _VLT_SPHERE).items():
            paths = [path for path in own.parent.iterdir() if re.search(pattern, path.name)]
            shared = [_shared_start(own.name, path.name) for path in paths]
            if paths and shared.count(max(shared)) == 1:
                found[purpose] = paths[shared.index(max(shared))]
        return found

    def side_angles(self, path: Path, frames: list[Path]) -> Fact[Array]:
        angles = read_angles(path, frames)
        if "rotnth" not in path.name:
            return angles
        note = (
            "whether the Data Center's angles include true north is unconfirmed; "
            "--angle-offset adds it"
        )
        return Fact(-angles.value, f"minus {angles.origin}", (note,))

    def angles(self, count: int) -> Fact[Array]:
        raise self.ask(
            "SPHERE's angles are taken only from the file made with the cube", "it as --angles"
        )

    def axes(self) -> str | None:
        known = self._from_data_center or self.file.path.name.startswith("science_cube")
        return "wave,time" if known else None

    def center(self, channels: int) -> Fact[Array] | None:
        if (found := super().center(channels)) or not self._from_data_center:
            return found
        return Fact(np.array(self.hdu.lengths[:-3:-1]) / 2, "the Data Center's convention, n / 2")

    def pixel_scale(self) -> Fact[float] | None:
        arm = self.header.text("ESO SEQ ARM")
        if not arm and len(self.hdu.shape) == 4 and self.axes():
            arm = "IFS" if self.hdu.shape[0] > 2 else "IRDIS"
        scales = {"IRDIS": 12.255, "IFS": 7.462}
        stated = super().pixel_scale() if "PIXSCAL" in self.header or arm not in scales else None
        return stated or (Fact(scales[arm], f"{arm}'s calibration") if arm in scales else None)
