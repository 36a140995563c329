"""The one place that relates sky positions to pixels.

Pixels are 0-based (x, y). Rotating a frame counter-clockwise by its angle θ puts north up and east
left, after reversing x if it is mirrored. Position angles run east of north.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psfcli.arrays import Array

GOLDEN_ANGLE = 137.508  # degrees; sources placed this far apart in turn never line up
SAME_CENTER = 1e-3  # pixels; stars nearer each other than this need no shift


@dataclass(frozen=True)
class Grid:
    """The pixels of a frame: their shape (ny, nx), the star's place (x, y) and the parity.

    A north-up image has the same shape and star as the frames, and is never mirrored.
    """

    shape: tuple[int, int]
    center: tuple[float, float]
    mirrored: bool = False

    def offsets(self, *, pixels: Array | None = None) -> tuple[Array, Array]:
        """(dx, dy) from the star: as two images (y, x), or for some flat pixel indices."""
        if pixels is None:
            y, x = np.indices(self.shape)
        else:
            y, x = np.divmod(pixels, self.shape[1])
        return x - float(self.center[0]), y - float(self.center[1])

    def radii(self) -> Array:
        """Each pixel's distance from the star, as an image (y, x)."""
        dx, dy = self.offsets()
        return np.sqrt(dx * dx + dy * dy)

    @property
    def inscribed_radius(self) -> float:
        """The distance from the star to the nearest edge pixel."""
        ny, nx = self.shape
        x, y = self.center
        return float(min(x, y, nx - 1 - x, ny - 1 - y))

    def as_images(
        self, values: Array, pixels: Array, *, fill: float = np.nan, dtype: type = np.float64
    ) -> Array:
        """(..., y, x), from `values` (..., pixel) at flat `pixels` or those of a mask (y, x)."""
        images: Array = np.full((*values.shape[:-1], math.prod(self.shape)), fill, dtype)
        images[..., pixels.ravel()] = values
        return images.reshape(*values.shape[:-1], *self.shape)

    def sky_to_frame(self, angles: Array | float) -> Array:
        """(..., 2, 3): from north-up offsets (dx, dy, 1) to a frame's pixels at `angles` (...)."""
        cos = np.cos(np.radians(angles))
        sin = np.sin(np.radians(angles))
        parity = -1 if self.mirrored else 1
        matrices = np.empty((*np.shape(angles), 2, 3))
        matrices[..., 0, 0] = parity * cos
        matrices[..., 0, 1] = parity * sin
        matrices[..., 1, 0] = -sin
        matrices[..., 1, 1] = cos
        matrices[..., 2] = self.center
        return matrices

    def frame_to_sky(self, angle: float) -> Array:
        """The reverse: from a frame's offsets (dx, dy, 1) to the pixels of the north-up image."""
        return np.column_stack([self.sky_to_frame(angle)[:, :2].T, self.center])

    def track(self, separation: float, position_angle: float, angles: Array) -> Array:
        """A source's pixel (x, y) in the frame at each of the `angles`, as (n, 2)."""
        offset = np.array([*sky_offset(separation, position_angle), 1])
        return self.sky_to_frame(angles) @ offset

    def follow(self, place: complex | Array, angles: Array) -> tuple[Array, Array]:
        """The same as x (n,) and y (n,), for the north-up offset dx + i dy."""
        rotated = place * np.exp(-1j * np.radians(angles))
        parity = -1 if self.mirrored else 1
        return self.center[0] + parity * rotated.real, self.center[1] + rotated.imag

    def sky_pixel(self, separation: ArrayLike, position_angle: ArrayLike) -> tuple[Array, Array]:
        """(x, y) in the north-up image."""
        dx, dy = sky_offset(separation, position_angle)
        return self.center[0] + dx, self.center[1] + dy

    def polar(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Separation and position angle of pixels of the north-up image."""
        return sky_polar(np.subtract(x, self.center[0]), np.subtract(y, self.center[1]))


def sky_polar(dx: Array, dy: Array) -> tuple[Array, Array]:
    """Separation and position angle of offsets from the star in the north-up image."""
    return np.hypot(dx, dy), np.degrees(np.arctan2(-dx, dy)) % 360


def sky_offset(separation: ArrayLike, position_angle: ArrayLike) -> tuple[Array, Array]:
    """(dx, dy) from the star in the north-up image."""
    angle = np.radians(position_angle)
    return -np.multiply(separation, np.sin(angle)), np.multiply(separation, np.cos(angle))


def angle_between(first: ArrayLike, second: ArrayLike) -> Array:
    """The least rotation from one angle to the other, from 0 to 180 degrees."""
    difference = np.subtract(first, second)
    return np.abs(difference - 360 * np.rint(difference / 360))


def total_rotation(angles: Array) -> float:
    """The shortest arc, in degrees, that holds all the angles (n,)."""
    around = np.sort(angles % 360)
    widest_gap = np.diff(around, append=around[0] + 360).max()
    return max(float(360 - widest_gap), 0.0)  # rounding may make the gap over 360°
