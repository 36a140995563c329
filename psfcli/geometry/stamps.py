"""Point sources: measuring a PSF image, and placing it anywhere between pixels."""

import math
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.geometry.filters import FWHM_PER_SIGMA, highpass
from psfcli.geometry.resample import Splines, zoom_matrix

_PADDING = 6  # zeros round a PSF, over which its spline dies away


@dataclass(frozen=True)
class Peak:
    x: float
    y: float
    fwhm: float


def fit_gaussian(image: Array) -> Peak:
    """A circular Gaussian fitted to the core of the brightest source, by Gauss-Newton steps."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    values: Array = image / image.max()
    y, x = np.ogrid[: image.shape[0], : image.shape[1]]
    y, x = np.broadcast_arrays(y, x)
    sigma = math.sqrt(4 * np.count_nonzero(values > 0.5) / np.pi) / FWHM_PER_SIGMA
    near: Array = np.hypot(x - column, y - row) < 8 * sigma + 3
    values, x, y = values[near], x[near], y[near]
    guess = np.array([1, column, row, math.log(sigma)], float)
    for _ in range(60):
        height, dx, dy, sigma = guess[0], x - guess[1], y - guess[2], math.exp(guess[3])
        spread = (dx * dx + dy * dy) / sigma**2
        shape = np.exp(-spread / 2)
        slopes = shape * np.array(
            [np.ones(len(x)), height * dx / sigma**2, height * dy / sigma**2, height * spread]
        )
        # A smooth window keeps diffraction rings out, and moves with the source.
        window = np.exp(-((spread / 8) ** 2))
        step = np.linalg.lstsq((slopes * window).T, (values - height * shape) * window, rcond=None)[
            0
        ]
        guess += np.clip(step, -0.5, 0.5)
        if np.abs(step).max() < 1e-7:
            return Peak(float(guess[1]), float(guess[2]), math.exp(guess[3]) * FWHM_PER_SIGMA)
    raise InputError(
        "the --psf image has no single peak that a Gaussian fits. Give an image of the "
        "unocculted star"
    )


class Stamp:
    """A PSF image that can be drawn with its peak at any position, keeping its flux."""

    def __init__(self, image: Array, peak: Peak | None = None) -> None:
        self.image, self.peak = image, peak or fit_gaussian(image)
        self._splines = Splines(np.pad(image, _PADDING)[None])

    def high_passed(self, width: float) -> "Stamp":
        """As it appears in frames that went through the high-pass filter."""
        room = math.ceil(min(1.5 * width, 100))
        peak = Peak(self.peak.x + room, self.peak.y + room, self.peak.fwhm)
        return Stamp(highpass(np.pad(self.image, room), width), peak)

    @classmethod
    def gaussian(cls, fwhm: float) -> "Stamp":
        """Of height 1."""
        half = math.ceil(2 * fwhm)
        y, x = np.indices((2 * half + 1,) * 2) - half
        return cls(np.exp(-(x * x + y * y) * (FWHM_PER_SIGMA / fwhm) ** 2 / 2))

    def at(self, dx: Array, dy: Array) -> Array:
        """Values at offsets from the peak; zero beyond the image."""
        matrix = zoom_matrix(1, (self.peak.x + _PADDING, self.peak.y + _PADDING))
        values = self._splines.sample(dx, dy, matrix).reshape(np.shape(dx))
        values[np.isnan(values)] = 0
        return values

    def add_to(self, plane: Array, x: float, y: float, flux: float, zoom: float = 1) -> None:
        """Add `flux` times the image to a plane in place, clipped at its edges.

        `zoom` is for a plane that was magnified with its surface brightness kept.
        """
        spans = []
        for place, peak, length, limit in zip(
            (y, x), (self.peak.y, self.peak.x), self.image.shape, plane.shape
        ):
            start = math.ceil(place - (peak + _PADDING) * zoom)
            spans.append(
                np.arange(
                    max(start, 0), min(start + int((length + 2 * _PADDING - 1) * zoom), limit)
                )
            )
        rows, columns = spans
        if len(rows) and len(columns):
            dx, dy = np.broadcast_arrays((columns - x) / zoom, (rows[:, None] - y) / zoom)
            plane[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += flux * self.at(dx, dy)
