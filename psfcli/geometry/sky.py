"""The one place that relates sky positions to pixels.

Pixels are 0-based (x, y). Turning a frame counter-clockwise by its angle θ puts north up and east
left, after reversing x if it is mirrored. Position angles run east of north.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psfcli.arrays import Array


@dataclass(frozen=True)
class Field:
    """A frame's shape (ny, nx), its star (x, y) and its parity.

    A north-up image has the same shape and star as the frames, and is never mirrored.
    """

    shape: tuple[int, int]
    center: tuple[float, float]
    mirrored: bool = False

    def offsets(self, pixels: Array | None = None) -> tuple[Array, Array]:
        """(dx, dy) from the star: of flat pixel indices, or as two images."""
        y, x = np.indices(self.shape) if pixels is None else np.divmod(pixels, self.shape[1])
        return x - float(self.center[0]), y - float(self.center[1])

    def radii(self) -> Array:
        dx, dy = self.offsets()
        return np.sqrt(dx * dx + dy * dy)

    @property
    def inscribed_radius(self) -> float:
        (ny, nx), (x, y) = self.shape, self.center
        return float(min(x, y, nx - 1 - x, ny - 1 - y))

    def sky_to_frame(self, angle: float) -> Array:
        """The 2 x 3 matrix from north-up offsets (dx, dy, 1) to the pixels of a frame."""
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        parity = -1 if self.mirrored else 1
        return np.array([[parity * cos, parity * sin, self.center[0]], [-sin, cos, self.center[1]]])

    def track(self, separation: float, position_angle: float, angles: Array) -> Array:
        """A source's pixel (x, y) in the frame at each of the `angles`, as (n, 2)."""
        offset = np.array([*sky_offset(separation, position_angle), 1])
        return np.array([self.sky_to_frame(angle) @ offset for angle in angles])

    def sky_pixel(self, separation: ArrayLike, position_angle: ArrayLike) -> tuple[Array, Array]:
        """(x, y) in the north-up image."""
        dx, dy = sky_offset(separation, position_angle)
        return self.center[0] + dx, self.center[1] + dy

    def polar(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Separation and position angle of pixels of the north-up image."""
        dx, dy = np.subtract(x, self.center[0]), np.subtract(y, self.center[1])
        return np.hypot(dx, dy), np.degrees(np.arctan2(-dx, dy)) % 360


def sky_offset(separation: ArrayLike, position_angle: ArrayLike) -> tuple[Array, Array]:
    angle = np.radians(position_angle)
    return -np.multiply(separation, np.sin(angle)), np.multiply(separation, np.cos(angle))


def turn_between(first: ArrayLike, second: ArrayLike) -> Array:
    """The least rotation from one angle to the other, from 0 to 180 degrees."""
    return np.abs((np.subtract(first, second) + 180) % 360 - 180)


def total_rotation(angles: Array) -> float:
    """The shortest arc, in degrees, that holds all the angles."""
    around = np.sort(angles % 360)
    return float(360 - np.diff(around, append=around[0] + 360).max())
