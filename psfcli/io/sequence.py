"""Everything about a sequence but its pixels."""

from dataclasses import dataclass, field
from pathlib import Path

from psfcli.arrays import Array
from psfcli.geometry.sky import Field
from psfcli.io.instruments.generic import Reader
from psfcli.io.layout import Part

SAME_CENTER = 1e-3  # pixels


@dataclass
class Sequence:
    """`files` gives each file's role, and `origins` where each value came from."""

    science: list[Part]
    references: list[Part]
    frame: Field
    angles: Array | None = None
    wavelengths: Array | None = None
    pixel_scale: float | None = None
    fwhm: float | None = None
    psf: Array | None = None
    files: dict[Path, str] = field(default_factory=dict)
    set_aside: dict[Path, str] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def first(self) -> Reader:
        return self.science[0].reader

    @property
    def exposures(self) -> int:
        return sum(len(part.planes) for part in self.science)

    @property
    def channels(self) -> int:
        return int(self.science[0].planes.shape[1])
