"""Find the flux and position of a source whose removal leaves a map level."""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from psfcli.arrays import Array

FIRST_RESPONSE = 0.1  # a guess; the probes are linear over decades round it
_SHARPER = 1.5  # a first guess of how much more the map answers to a shift than a Gaussian would


class Map:
    """An image that can be read between pixels.

    Missing ones take their nearest neighbour's value.
    """

    def __init__(self, image: Array) -> None:
        self.image = image

    @functools.cached_property
    def _filled(self) -> Array:
        missing = np.isnan(self.image)
        if missing.all():
            return np.zeros(missing.shape)
        return self.image[
            tuple(
                ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            )
        ]

    def at(self, x: ArrayLike, y: ArrayLike, order: int = 3) -> Array:
        return ndimage.map_coordinates(
            self._filled, np.atleast_1d(y, x), order=order, mode="nearest"
        )

    def known(self, x: ArrayLike, y: ArrayLike) -> Array:
        return ndimage.map_coordinates(np.isfinite(self.image), np.atleast_1d(y, x), order=0)


class Fit:
    """A source being fitted, in image pixels, by secant steps on the three numbers of its `state`.

    They are what the map still shows of its flux, and of its flux times its shift along the radius
    and across it. Each has a slope of its own, since rotation makes a peak sharper across.
    """

    def __init__(
        self, x: float, y: float, center: tuple[float, float], response: Map, curvature: float
    ) -> None:
        self.x, self.y, self.flux = x, y, 0.0
        angle = np.arctan2(y - center[1], x - center[0])
        self._axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self._width = curvature**-0.5
        self.restart(response)

    def restart(self, response: Map) -> None:
        slope = response.at(self.x, self.y)[0] or FIRST_RESPONSE
        self._slopes = slope * np.array([1, _SHARPER, 2 * _SHARPER])
        self._last: tuple[Array, Array] | None = None

    def state(self, raw: Map, noise: Map) -> tuple[Array, float]:
        """The map's level and two gradients (times the peak's width), and the noise of each."""
        x, y = np.vstack([[0, 0], self._axes / 2, -self._axes / 2]).T
        around = raw.at(self.x + x, self.y + y)
        state = np.append(around[0], (around[1:3] - around[3:]) * self._width)
        return state, noise.at(self.x, self.y, order=0)[0] or np.inf

    def improve(self, state: Array, sigma: float, region: Array) -> None:
        if self._last is not None:
            before, step = self._last
            # Only a step that did a fair part of the work says anything about its own slope.
            telling = np.abs(before) > 0.3 * max(np.abs(before).max(), sigma)
            measured = np.divide(
                before - state, step, out=self._slopes.copy(), where=telling & (step != 0)
            )
            self._slopes = np.clip(measured, self._slopes / 3, self._slopes * 3)
            self._slopes[1:] = np.clip(self._slopes[1:], self._slopes[0] / 2, self._slopes[0] * 12)
        step = state / self._slopes
        step[0] = max(step[0], -self.flux / 2) if self.flux else step[0]
        self.flux += step[0]
        step[1:] = np.clip(step[1:], -0.3 * abs(self.flux), 0.3 * abs(self.flux))
        x, y = (self.x, self.y) + step[1:] @ self._axes * self._width / (self.flux or 1)
        if ndimage.map_coordinates(region, [[y], [x]], order=0)[0]:
            self.x, self.y = x, y
        self._last = state, step
