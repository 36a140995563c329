"""Annuli and sectors."""

import itertools
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Index
from psfcli.errors import InputError
from psfcli.geometry.sky import Field


@dataclass(frozen=True, eq=False)
class Zone:
    """Flat indices of the `pixels` to subtract, and of the `margin` that only helps the fit."""

    annulus: int
    sector: int
    inner: float
    outer: float
    pixels: Index
    margin: Index

    @property
    def radius(self) -> float:
        return (self.inner + self.outer) / 2

    @property
    def fit_pixels(self) -> Index:
        return np.concatenate([self.pixels, self.margin])


def make_zones(
    field: Field, inner: float, outer: float, annuli: int, sectors: int, margin: float = 0
) -> list[Zone]:
    """Equal-width annuli, r_in <= r < r_out, each in equal sectors from +x towards +y.

    The margin widens a zone by that many pixels on all four sides, measured along the arc at each
    pixel's radius. It never reaches inside `inner`, where the star may be saturated or masked.
    Zones with no pixel in the frame are left out.
    """
    radii = field.radii().ravel()
    near = np.flatnonzero((radii >= inner) & (radii < outer + margin))
    radii = radii[near]
    dx, dy = field.offsets(near)
    turns = np.arctan2(dy, 0 - dx if field.mirrored else dx) / (2 * np.pi) % 1
    sector_of = np.minimum((turns * sectors + 1e-12).astype(int), sectors - 1)
    edges = np.append(inner + (outer - inner) / annuli * np.arange(annuli), outer)
    zones = []
    for annulus, (low, high) in enumerate(itertools.pairwise(edges)):
        band = np.flatnonzero((radii >= low - margin) & (radii < high + margin))
        radius = radii[band]
        ring = (radius >= low) & (radius < high)
        for sector in range(sectors):
            inside = ring & (sector_of[band] == sector)
            beyond = (
                np.abs((turns[band] - (sector + 0.5) / sectors + 0.5) % 1 - 0.5) - 0.5 / sectors
            )
            around = ~inside & (2 * np.pi * radius * beyond < margin) & (margin > 0)
            if inside.any():
                pixels, extra = near[band[inside]], near[band[around]]
                zones.append(Zone(annulus, sector, float(low), float(high), pixels, extra))
    if not zones:
        raise InputError(
            f"no pixel lies between --inner {inner:g} and --outer {outer:g} of the star at "
            f"({field.center[0]:g}, {field.center[1]:g}) in {field.shape[1]} x {field.shape[0]} "
            "frames. Change those or --center"
        )
    return zones
