"""What the Hotelling observer looks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from psfcli.arrays import Array
from psfcli.detection.library import PixelLibrary
from psfcli.geometry.references import ReferenceRule
from psfcli.geometry.stamps import Stamp

TEMPLATE_REACH = 2.5  # FWHM


class Source(NamedTuple):
    """Offsets from the star in the north-up image, and the flux in multiples of the PSF."""

    dx: float
    dy: float
    flux: float


@dataclass(frozen=True, eq=False)
class Model:
    """What to look for, and what else is known. `telemetry` is (time, variable)."""

    stamps: Sequence[Stamp]
    spectrum: Array
    fwhm: float
    patch_radii: tuple[float, ...]
    rule: ReferenceRule
    telemetry: Array | None = None
    library: PixelLibrary | None = None
