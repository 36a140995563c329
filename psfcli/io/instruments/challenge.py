"""The Exoplanet Imaging Data Challenge's files, recognised by their names."""

import re
from pathlib import Path

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.generic import Purpose, Reader
from psfcli.io.quantities import Fact, read_angles
from psfcli.io.tables import read_table

_PHASE_1: dict[Purpose, str] = {
    "angles": "_pa_",
    "wavelengths": "_wls_",
    "psf": "_psf_",
    "pixel_scale": "_pxscale_",
}
_PHASE_2: dict[Purpose, str] = {"angles": "parallactic_angles_", "psf": "psf_cube_"}
_AIRMASS = (1, 4)


def _companions(cube: Path) -> dict[Purpose, Path]:
    second = cube.name.startswith("image_cube_")
    mark, names = ("image_cube_", _PHASE_2) if second else ("_cube_", _PHASE_1)
    if mark not in cube.name:
        return {}
    paths = {
        purpose: cube.with_name(cube.name.replace(mark, name, 1)) for purpose, name in names.items()
    }
    if second:
        ending = re.escape(cube.name.removeprefix(mark))
        found = [
            path
            for path in cube.parent.iterdir()
            if re.fullmatch(rf"(wave|wl|lam).*_{ending}", path.name)
        ]
        paths |= {"wavelengths": found[0]} if len(found) == 1 else {}
    return {purpose: path for purpose, path in paths.items() if path.is_file()}


class Challenge(Reader):
    name = "challenge"

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        return "angles" in _companions(file.path)

    def target(self) -> str:
        """Each cube is a data set of its own."""
        return self.file.path.name.partition(".")[0]

    def companions(self) -> dict[Purpose, Path]:
        return _companions(self.file.path)

    def side_angles(self, path: Path, frames: list[Path]) -> Fact[Array]:
        notes = (
            "the data challenge's angles were taken to have VIP's sign; --negate-angles "
            "reverses it",
        )
        rows = [column.values for column in read_table(path).columns]
        # Phase 2 stores airmass too, in an unconfirmed order; a row that cannot be airmass
        # settles it.
        others = [
            n for n, row in enumerate(rows, 1) if row.min() < _AIRMASS[0] or row.max() > _AIRMASS[1]
        ]
        settled = len(rows) == 2 and len(others) == 1
        angles = read_angles(f"{path}:{others[0]}" if settled else path)
        return Fact(
            angles.value, angles.origin + " (the row that cannot be airmass)" * settled, notes
        )
