"""Pixel statistics gathered from other frames."""

from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.covariance.moments import Moments
from psfcli.geometry.sky import Field


@dataclass(frozen=True, eq=False)
class PixelLibrary:
    """Joint `moments` of the flat `pixels` of a field, followed by any `telemetry` variables.

    `unknown` counts, for each pixel, the frames for which it had no value and no stand-in.
    `digests` identify its frames, whatever files they came in.
    """

    moments: Moments
    field: Field
    pixels: Index
    unknown: Array
    telemetry: tuple[str, ...] = ()
    highpass: float = 0
    digests: tuple[int, ...] = ()

    def same_region(self, other: "PixelLibrary") -> bool:
        first, second = self.field, other.field
        return (
            (first.shape, first.mirrored) == (second.shape, second.mirrored)
            and np.allclose(first.center, second.center, 0, 1e-3)
            and np.array_equal(self.pixels, other.pixels)
        )

    def places_on(self, grid: Field) -> Index:
        """Each grid pixel's variable, or -1. The two stars must be whole pixels apart."""
        dx, dy = self.field.offsets(self.pixels)
        x, y = np.round(dx + grid.center[0]).astype(int), np.round(dy + grid.center[1]).astype(int)
        kept = (self.unknown == 0) & (x >= 0) & (x < grid.shape[1]) & (y >= 0) & (y < grid.shape[0])
        places = np.full(grid.shape, -1)
        places[y[kept], x[kept]] = np.flatnonzero(kept)
        return places
