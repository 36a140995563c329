"""Signal-to-noise ratios with the small-sample correction of Mawet et al. (2014).

An aperture one FWHM across is compared with the n others that fit round its ring:
S/N = (x - mean) / (s √(1 + 1/n)), which follows Student's t with n - 1 degrees of freedom.
"""

import numpy as np
from scipy import fft

from psfcli.arrays import Array, Mask, pieces, ratio
from psfcli.detection.peaks import candidate_columns, climb, find_peaks
from psfcli.geometry.resample import Splines, zoom_matrix
from psfcli.geometry.sky import Field

LEAST_APERTURES = 3  # for a noise estimate
_PHASES = 3  # aperture sums are exact on a grid this much finer than the pixels
_SLICES = 64  # of a pixel, to integrate a circle's overlap with it


def disc_weights(diameter: float, dx: float = 0, dy: float = 0) -> Array:
    """The share of each pixel that lies in a circle centred (dx, dy) from the middle pixel."""
    half = int(diameter / 2) + 2
    pixels = np.arange(-half, half + 1)
    x = (pixels[:, None] + (np.arange(_SLICES) + 0.5) / _SLICES - 0.5 - dx).ravel()
    chord = np.sqrt(np.maximum(diameter**2 / 4 - x**2, 0))
    rows = pixels[:, None] - dy
    overlap = np.minimum(rows + 0.5, chord) - np.maximum(rows - 0.5, -chord)
    return overlap.clip(0).reshape(len(pixels), len(pixels), _SLICES).mean(axis=2)


class Apertures:
    """Sums of a north-up image in circles of one diameter, anywhere.

    Missing pixels count as zero; an aperture that is mostly missing is NaN.
    """

    def __init__(self, image: Array, field: Field, diameter: float) -> None:
        self._field, self._diameter = field, diameter
        known, (ny, nx) = np.isfinite(image), image.shape
        half = len(disc_weights(diameter)) // 2
        shape = [fft.next_fast_len(length + 2 * half, real=True) for length in image.shape]
        spectra = fft.rfft2(np.array([np.where(known, image, 0), known], np.float64), shape)
        fine = np.empty((ny * _PHASES, nx * _PHASES), np.float32)
        for row, column in np.ndindex(_PHASES, _PHASES):
            disc = disc_weights(diameter, column / _PHASES, row / _PHASES)
            sums, area = fft.irfft2(spectra * fft.rfft2(disc[::-1, ::-1], shape), shape)[
                :, half : half + ny, half : half + nx
            ]
            fine[row::_PHASES, column::_PHASES] = np.where(area > 0.4 * disc.sum(), sums, np.nan)
        self.sums = fine[::_PHASES, ::_PHASES]
        self._splines = Splines(fine[None])
        self._matrix = _PHASES * zoom_matrix(1, field.center)

    def at(self, dx: Array, dy: Array) -> Array:
        """At offsets from the star."""
        return self._splines.sample(dx, dy, self._matrix).reshape(np.shape(dx)).astype(np.float64)

    def ring(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """Offsets (point, aperture) of each point's aperture and the others clockwise; NaN pads."""
        radius = np.hypot(dx, dy)
        step = 2 * np.arcsin(np.minimum(ratio(np.full(len(dx), self._diameter / 2), radius, 1), 1))
        count = (2 * np.pi / step + 1e-9).astype(int)
        index = np.arange(count.max(initial=1))
        angle = np.where(
            index < count[:, None], np.arctan2(dy, dx)[:, None] - step[:, None] * index, np.nan
        )
        return radius[:, None] * np.cos(angle), radius[:, None] * np.sin(angle)

    def snr(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """S/N at offsets from the star, and its degrees of freedom."""
        sums = self.at(*self.ring(dx, dy))
        mean, spread, count = ring_noise(sums[:, 1:], np.isfinite(sums[:, 1:]))
        return ratio(sums[:, 0] - mean, spread * np.sqrt(1 + 1 / np.maximum(count, 1))), count - 1

    def snr_map(self, where: Mask) -> Array:
        dx, dy = (offset[where] for offset in self._field.offsets())
        order, values = np.argsort(np.hypot(dx, dy)), np.empty(len(dx))
        for piece in pieces(len(order), 2000):
            values[order[piece]] = self.snr(dx[order[piece]], dy[order[piece]])[0]
        image = np.full(where.shape, np.nan)
        image[where] = values
        return image


def ring_noise(sums: Array, used: Mask) -> tuple[Array, Array, Array]:
    """Mean, standard deviation and number of each row's `used` sums; NaN where they are too few."""
    count = used.sum(axis=1)
    mean = ratio(sums.sum(axis=1, where=used), count)
    variance = ratio(((sums - mean[:, None]) ** 2).sum(axis=1, where=used), count - 1)
    return mean, np.where(count >= LEAST_APERTURES, np.sqrt(variance), np.nan), count


def detect(
    images: Array, field: Field, fwhm: float, threshold: float
) -> tuple[Array, dict[str, Array]]:
    """S/N maps of images (n, y, x), and candidates; PLANE is the image that shows each best."""
    maps, found = [], []
    for plane, image in enumerate(images):
        apertures = Apertures(image, field, fwhm)
        maps.append(apertures.snr_map(np.isfinite(image)))
        for column, row in find_peaks(maps[-1], threshold, fwhm):
            # The S/N map ripples with its noise estimate, so the aperture sums locate the source.
            # On a slope they lead away from a faint one, which then keeps its pixel.
            for x, y in (climb(apertures.sums, column, row, 0.75 * fwhm), (column, row)):
                offsets = np.array([[x - field.center[0]], [y - field.center[1]]])
                snr, freedom = apertures.snr(*offsets)
                if snr[0] >= max(threshold, maps[-1][row, column] / 2):
                    found.append((snr[0], x, y, freedom[0], apertures.at(*offsets)[0], plane))
                    break
    kept: list[tuple[float, ...]] = []
    for entry in sorted(found, reverse=True):
        if all(np.hypot(entry[1] - other[1], entry[2] - other[2]) > fwhm for other in kept):
            kept.append(entry)
    snr, xs, ys, freedom, sums, planes = np.reshape(kept, (-1, 6)).T
    more = {"APERTURES": freedom.astype(int) + 1, "APERTURE_SUM": sums, "PLANE": planes.astype(int)}
    return np.array(maps), candidate_columns(
        np.array(maps), field, fwhm, xs, ys, snr, freedom, **more
    )
