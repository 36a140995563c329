"""Detection limits: the noise at each radius, over the throughput of injected planets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, finite_mean, ratio
from psfcli.detection.calibration import GOLDEN_ANGLE, ring_freedom
from psfcli.detection.peaks import student_threshold
from psfcli.detection.snr import Apertures, ring_noise
from psfcli.geometry.sky import Field, sky_offset
from psfcli.runtime.context import Context

Planets: TypeAlias = Sequence[tuple[float, float, float]]

_PATTERNS = 3  # planets injected together are this many FWHM apart in radius
_FIRST_GUESS = 0.5  # of the throughput
_LEAST_THROUGHPUT = 0.005
_RING_STARTS = 8


class Experiment(Protocol):
    """A reduction that can be repeated with planets in it. Outputs are, say, component counts."""

    def signal(self, planets: Planets) -> Array:
        """(output, planet): what the planets add at their positions, in units of flux."""

    def noise(self, radii: Array) -> tuple[Array, Array]:
        """(output, radius): the noise of that signal, and its degrees of freedom."""


@dataclass(frozen=True, eq=False)
class Limits:
    """Each (output, radius). `flux` is NaN where the noise is unknown or no planet survives."""

    flux: Array
    throughput: Array
    noise: Array
    threshold: Array


def measure_limits(
    experiment: Experiment, radii: Array, sigma: float, branches: int, context: Context
) -> Limits:
    """Throughput depends on flux, so one round finds the limit and a second injects at it."""
    noise, freedom = experiment.noise(radii)
    threshold = np.where(freedom > 0, student_threshold(sigma, np.maximum(freedom, 1)), np.nan)
    patterns = [
        np.arange(start, len(radii), _PATTERNS) for start in range(min(_PATTERNS, len(radii)))
    ]
    advance = context.counter("Injecting", (1 + branches) * len(patterns))
    throughput = np.full(noise.shape, _FIRST_GUESS)
    for turns in (1, branches):
        fluxes = np.fmin.reduce(threshold * noise / np.fmax(throughput, 0.03), axis=0)
        shares = np.full((turns, *noise.shape), np.nan)
        for turn in range(turns):
            for pattern in patterns:
                if len(chosen := pattern[fluxes[pattern] > 0]):
                    angles = (
                        360 * turn / turns
                        + GOLDEN_ANGLE * (chosen // _PATTERNS)
                        + 20 * (chosen % _PATTERNS)
                    )
                    signal = experiment.signal(list(zip(radii[chosen], angles, fluxes[chosen])))
                    shares[turn][:, chosen] = signal / fluxes[chosen]
                advance(1)
        throughput = finite_mean(shares, axis=0)
    flux = ratio(threshold * noise, np.where(throughput > _LEAST_THROUGHPUT, throughput, 0))
    return Limits(flux, throughput, noise, threshold)


def _clear_of(sources: Array, dx: Array, dy: Array, distance: float) -> Array:
    """Whether offsets lie further than `distance` from all `sources` (n, 2)."""
    return (np.hypot(dx[..., None] - sources[:, 0], dy[..., None] - sources[:, 1]) > distance).all(
        axis=-1
    )


class ApertureExperiment:
    """For KLIP and LOCI: aperture sums, as `detect` measures them.

    `reduce` gives images (output, y, x) with planets injected. `unit` is the aperture sum of a
    planet of flux 1, and `sources` (n, 2) are offsets of real ones, which the noise leaves out.
    """

    def __init__(
        self,
        reduce: Callable[[Planets], Array],
        images: Array,
        field: Field,
        fwhm: float,
        unit: float,
        sources: Array,
    ) -> None:
        self._reduce, self._images, self._field = reduce, images, field
        self._fwhm, self._unit, self._sources = fwhm, unit, sources

    def signal(self, planets: Planets) -> Array:
        dx, dy = sky_offset(*np.transpose(planets)[:2])
        sums = [
            Apertures(image, self._field, self._fwhm).at(dx, dy)
            for image in self._reduce(planets) - self._images
        ]
        return np.where(_clear_of(self._sources, dx, dy, 2 * self._fwhm), sums, np.nan) / self._unit

    def noise(self, radii: Array) -> tuple[Array, Array]:
        # The ring of apertures is tried at several starting angles, and their variances averaged.
        starts = np.arange(_RING_STARTS) / _RING_STARTS * np.degrees(self._fwhm / radii)[:, None]
        start_x, start_y = (offset.ravel() for offset in sky_offset(radii[:, None], starts))
        noises, freedoms = [], []
        for image in self._images:
            apertures = Apertures(image, self._field, self._fwhm)
            dx, dy = apertures.ring(start_x, start_y)
            sums = apertures.at(dx, dy)
            used = np.isfinite(sums) & _clear_of(self._sources, dx, dy, 2 * self._fwhm)
            _, spread, count = (values.reshape(starts.shape) for values in ring_noise(sums, used))
            others = np.maximum(np.median(count, axis=1) - 1, 1)  # one aperture holds the planet
            noises.append(np.sqrt(finite_mean(spread**2, axis=1) * (1 + 1 / others)) / self._unit)
            freedoms.append(others - 1)
        return np.array(noises), np.array(freedoms)


class FluxMapExperiment:
    """For the Hotelling observer: `reduce` gives its flux map with planets injected."""

    def __init__(
        self,
        reduce: Callable[[Planets], Array],
        flux: Array,
        error: Array,
        field: Field,
        fwhm: float,
    ) -> None:
        self._reduce, self._flux, self._error, self._field, self._fwhm = (
            reduce,
            flux,
            error,
            field,
            fwhm,
        )

    def signal(self, planets: Planets) -> Array:
        x, y = self._field.sky_pixel(*np.transpose(planets)[:2])
        change = self._reduce(planets) - self._flux
        known = ndimage.map_coordinates(np.isfinite(change), [y, x], order=0)
        return np.where(known, ndimage.map_coordinates(np.nan_to_num(change), [y, x]), np.nan)[None]

    def noise(self, radii: Array) -> tuple[Array, Array]:
        distance = np.where(np.isfinite(self._error), self._field.radii(), np.inf)
        rings = [self._error[np.abs(distance - radius) <= 0.5] for radius in radii]
        noise = [np.median(ring) if len(ring) else np.nan for ring in rings]
        return np.array([noise]), ring_freedom(radii, self._fwhm)[None]
