"""Which frames may serve as references for which. ADI, SDI and RDI differ only in this."""

from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, ratio
from psfcli.geometry.sky import turn_between

_SLACK = 1e-9  # a reference exactly at a limit is allowed, however its angle was wrapped
LIBRARY = -1


@dataclass(frozen=True, eq=False)
class Rows:
    """What each frame of a stack is. Library frames have the exposure number LIBRARY."""

    exposure: Index
    angle: Array
    wavelength: Array


@dataclass(frozen=True)
class ReferenceRule:
    modes: frozenset[str]
    movement: float = 0
    exclusion_angle: float = 0
    most: int | None = None

    def offered(self, rows: Rows) -> Mask:
        """The frames that can be some target's reference."""
        return np.where(rows.exposure == LIBRARY, "rdi" in self.modes, self.modes != {"rdi"})

    def allowed(self, rows: Rows, targets: Index, radius: float) -> Mask:
        """(target, frame): whether a planet at `radius` has moved far enough in that frame."""
        turn = turn_between(rows.angle, rows.angle[targets, None])
        scale = rows.wavelength[targets, None] / rows.wavelength
        # r sqrt(1 + s² - 2s cos Δθ), in a form that keeps its precision for small moves
        moved = radius * np.sqrt((1 - scale) ** 2 + 4 * scale * np.sin(np.radians(turn) / 2) ** 2)
        same_exposure, same_wavelength = rows.exposure == rows.exposure[targets, None], scale == 1
        allowed = (moved >= self.movement - _SLACK) & ~(same_exposure & same_wavelength)
        allowed &= ~same_wavelength | (turn >= self.exclusion_angle - _SLACK)
        if "adi" not in self.modes:
            allowed &= same_exposure
        if "sdi" not in self.modes:
            allowed &= same_wavelength
        return np.where(rows.exposure == LIBRARY, "rdi" in self.modes, allowed)

    def capped(self, allowed: Mask, cross: Array, variances: Array) -> Mask:
        """The `most` allowed frames that correlate best with each target.

        `cross` (target, frame) and `variances` (frame,) come from the zone's covariance.
        """
        if self.most is None or self.most >= allowed.shape[1]:
            return allowed
        likeness = np.where(allowed, ratio(cross, np.sqrt(variances), 0), -np.inf)
        best = np.zeros_like(allowed)
        np.put_along_axis(best, np.argpartition(-likeness, self.most - 1)[:, : self.most], True, 1)
        return best & allowed
