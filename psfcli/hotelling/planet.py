"""The planet that a search looks for, and the sources that it puts in the frames or takes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array
from psfcli.psf.stamps import Stamp

_CREST = 3  # of the rings at the rim of a PSF image, over the median from there to its corners


class Source(NamedTuple):
    """Offsets from the star in the north-up image, and the flux in multiples of the PSF.

    `variability` (science frame,) is added to the flux in each frame.
    """

    dx: float
    dy: float
    flux: float
    variability: Array | None = None

    def negative(self) -> "Source":
        """What takes it out of the frames."""
        variability = None if self.variability is None else -self.variability
        return Source(self.dx, self.dy, -self.flux, variability)


class Wings(NamedTuple):
    """A planet's light beyond its PSF image, whose rim is `radius` pixels out.

    There it has this `level` of its peak, and then it fades as diffraction rings do.
    """

    radius: float = 1
    level: float = 0

    @classmethod
    def of(cls, stamps: Sequence[Stamp]) -> "Wings":
        """The mean of some channels'."""
        rims = []
        for stamp in stamps:
            x, y, fwhm = stamp.peak
            height, width = stamp.image.shape
            radius = min(x, y, width - 1 - x, height - 1 - y)
            rows, columns = np.indices(stamp.image.shape)
            on_rim = np.hypot(columns - x, rows - y) >= radius - fwhm / 2
            rims.append((radius, np.median(np.abs(stamp.image[on_rim])) / stamp.image.max()))
        radius, level = np.mean(rims, axis=0)
        return cls(float(radius), _CREST * float(level))

    def at(self, distance: float) -> float:
        """Their share of the peak, at most. Within the image, a fit leaves about as much."""
        return self.level * (self.radius / max(distance, self.radius, 1)) ** 3


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanetModel:
    """A planet of flux 1 is `spectrum` (wavelength,) times each channel's stamp."""

    stamps: Sequence[Stamp]
    spectrum: Array
    fwhm: float
    wings: Wings = field(default_factory=Wings)

    @property
    def heights(self) -> Array:
        """(wavelength,): its brightest pixel."""
        return self.spectrum * np.array([stamp.image.max() for stamp in self.stamps])
