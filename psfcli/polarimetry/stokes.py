"""Polarimetric differential imaging: from two beams to north-up images of Q and U.

The two beams of an exposure hold the same speckles, so their difference is free of unpolarised
starlight. Turning the plate by 45° changes the sign of the polarisation in it, and a second
difference then removes what the beams do differently.

Each exposure is turned north-up by its own angle, so that a field which turns within a cycle is not
smeared. What is fixed on the detector would then no longer cancel, and is taken off first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Index, ratio
from psfcli.errors import InputError
from psfcli.geometry.resample import Derotator
from psfcli.geometry.sampling import ring_mean
from psfcli.geometry.sky import Grid
from psfcli.polarimetry.cycles import Cycle, demodulation
from psfcli.polarimetry.halo import Halo, Polarisation
from psfcli.preparation.assembly import mean_image
from psfcli.preparation.median_frame import MedianFrame
from psfcli.preparation.starlight import box_mean
from psfcli.runtime.context import Context
from psfcli.subtraction.combine import combine

_BYTES_PER_PIXEL = 400  # that a thread needs for a cycle, mostly to fit its halo
_MOST_IMBALANCE = 0.9  # one beam then has a twentieth of the other's light
_ALIKE = 0.3  # of the changes in the star's brightness, by which speckles and halo may differ
_POOL = 3.0  # FWHM across which two cycles' scatter is averaged; more cycles need less
_LEAST_POOL = 3  # pixels
_MEDIAN_NOISE = np.sqrt(np.pi / 2)  # over the mean's, for many cycles


@dataclass(frozen=True, eq=False, kw_only=True)
class Beams:
    """A `cube` (frame, beam, y, x) with the star at the `grid`'s centre, and its whole `cycles`.

    The cycles count the exposures that were read. For each of those, `frames` is its place in the
    cube, and `angles` its field's angle in degrees.
    """

    cube: Array
    grid: Grid
    fwhm: float
    cycles: list[Cycle]
    frames: Index
    angles: Array


class Stokes(NamedTuple):
    """North-up images (y, x). `azimuthal` is Q_φ + iU_φ and `linear` is Q + iU.

    error: 1σ in a pixel of any of those four.
    stars: the polarisation of the halo in each cycle.
    twist, twist_error: the degrees by which the light is polarised east of azimuthally.
    """

    azimuthal: Array
    linear: Array
    intensity: Array
    error: Array
    stars: list[Polarisation]
    twist: float
    twist_error: float


class Polarimeter:
    """Balances the `beams` once; `stokes` then makes the images for any phases of the plate.

    imbalances: (cycle,), (t0 - t1) / (t0 + t1) for the beams' transmissions.
    brightness: (time,), the star's in each exposure over its mean, which is divided out.
    """

    def __init__(
        self, beams: Beams, context: Context, *, halo_radii: tuple[float, float] | None
    ) -> None:
        self._beams = beams
        self._context = context
        grid = beams.grid
        pixels = np.arange(grid.shape[0] * grid.shape[1])
        size = _BYTES_PER_PIXEL * len(pixels)
        context.workspace.require(size, purpose="a cycle of the plate", remedy="Give a --crop")
        self._at_once = context.workspace.at_once(size)
        self._working_bytes = self._at_once * size
        self._derotator = Derotator(grid, pixels)
        self._north_up = Derotator(Grid(grid.shape, grid.center), pixels)
        self._halo = Halo(grid, fwhm=beams.fwhm, radii=halo_radii)
        self.imbalances = np.zeros(len(beams.cycles))
        with context.stage("balancing"):
            self.brightness = _brightness(beams)
            # Polarised light cancels in the mean of a cycle, which leaves the beams' own pattern.
            patterns = map(self._balance, range(len(beams.cycles)))
            self._pattern = np.nan_to_num(mean_image(patterns, grid.shape))

    def stokes(self, phases: Array, *, keep_star: bool, how: str) -> Stokes:
        """With `phases` (time,) as for `demodulation`. `how` is "mean" or "median", over cycles."""
        beams, context = self._beams, self._context
        count = len(beams.cycles)
        shape = beams.grid.shape
        images = context.workspace.empty(
            (3, count, 1, shape[0] * shape[1]), leaving=self._working_bytes
        )
        advance = context.counter("Differencing", count)

        def reduce_cycle(number: int) -> Polarisation:
            linear, responses, intensity = self._demodulated(number, phases)
            with context.stage("fitting the halo"):
                star, background = self._halo.starlight(linear, responses)
                linear -= background
                if not keep_star:
                    linear -= star.value.real * responses[0] + star.value.imag * responses[1]
                azimuthal = linear * self._halo.to_azimuthal
            for image, values in zip(images, (azimuthal.real, azimuthal.imag, intensity)):
                image[number, 0] = values.ravel()
            advance(1)
            return star

        stars = context.pool.map(reduce_cycle, range(count), most=self._at_once)
        whole = np.array([images.shape[-1]])
        combined = combine(
            images, self._north_up, np.zeros(count), context.quiet(), how=how, annulus_sizes=whole
        )
        q_phi, u_phi, intensity = combined.values.reshape(3, *shape)
        azimuthal = q_phi + 1j * u_phi
        with context.stage("combining"):
            error = _error_map(images[:2, :, 0], azimuthal, beams)
            if how == "median" and count > 2:
                error *= _MEDIAN_NOISE
            twist = self._halo.twist(azimuthal, error)
        linear = azimuthal * self._halo.to_azimuthal.conj()
        return Stokes(azimuthal, linear, intensity, error, stars, *twist)

    def _exposure(self, number: int) -> Array:
        """(beam, y, x), at the star's mean brightness."""
        return np.asarray(self._beams.cube[self._beams.frames[number]] / self.brightness[number])

    def _balance(self, cycle: int) -> Array:
        """Note its imbalance. Returns the mean difference (y, x) of its beams, once balanced."""
        visits = self._beams.cycles[cycle].visits
        shape = self._beams.cube.shape[1:]
        beams = np.mean([mean_image(map(self._exposure, each), shape) for each in visits], axis=0)
        imbalance = self._halo.imbalance(beams)
        if not abs(imbalance) < _MOST_IMBALANCE:
            raise InputError(
                f"the star's halo does not show in both beams of frame {visits[0][0]}. "
                "Give a cube (time, beam, y, x) with the star in each of two beams"
            )
        self.imbalances[cycle] = imbalance
        return np.asarray(_difference_and_sum(beams, imbalance)[0])

    def _demodulated(self, cycle: int, phases: Array) -> tuple[Array, Array, Array]:
        """A cycle's north-up Q + iU (y, x), its `responses` as for `Halo.starlight`, and its I."""
        beams = self._beams
        shape = beams.grid.shape
        visits = beams.cycles[cycle].visits

        def north_up(number: int) -> Array:
            pair = _difference_and_sum(self._exposure(number), self.imbalances[cycle])
            pair[0] -= self._pattern
            with self._context.stage("derotating"):
                difference, total = self._derotator.derotate(
                    pair.reshape(2, -1), beams.angles[number]
                )
            phase = np.radians(phases[number])
            return np.array([difference, total * np.cos(phase), total * np.sin(phase), total])

        stokes = np.zeros((3, *shape), complex)
        intensity = np.zeros(shape)
        with self._context.stage("differencing"):
            for visit, weight in zip(visits, demodulation(visits, phases)):
                means = mean_image(map(north_up, visit), (4, intensity.size)).reshape(4, *shape)
                stokes += weight * means[:3]
                intensity += means[3] / len(visits)
        return stokes[0], stokes[1:], intensity


def _difference_and_sum(beams: Array, imbalance: float) -> Array:
    """(2, y, x), as if each of the `beams` (2, y, x) had the mean transmission of the two."""
    first = beams[0] / (1 + imbalance)
    second = beams[1] / (1 - imbalance)
    return np.array([first - second, first + second])


def _brightness(beams: Beams) -> Array:
    """(time,). It is 1 throughout, unless the speckles and the halo change alike.

    That is cloud, which dims a disc too and would tip the balance of Q and U. Seeing is not.
    """
    brightness = np.ones(len(beams.frames))
    numbers = np.concatenate([cycle.exposures for cycle in beams.cycles])
    used = beams.frames[numbers]
    places = np.broadcast_to(beams.grid.center, (len(beams.cube), 2))
    fits = []
    for beam in range(2):
        frames = beams.cube[:, beam]
        fit = MedianFrame(frames, places, used, fwhm=beams.fwhm).compare(frames, places)
        fits.append([fit.speckles[used], fit.halo[used]])
    # Polarised light raises one beam by as much as it lowers the other.
    gains = np.mean(fits, axis=0)
    if (gains > 0).all():
        speckles, halo = gains / gains.mean(axis=1, keepdims=True)
        both = (speckles + halo) / 2
        if np.std(speckles - halo) < _ALIKE * np.std(both):
            brightness[numbers] = both
    return brightness


def _error_map(cycles: Array, azimuthal: Array, beams: Beams) -> Array:
    """(y, x), of the mean of `cycles` (2, cycle, pixel) of Q_φ and U_φ, from their scatter.

    A pixel's own scatter is too rough, so its neighbours' counts too. One cycle alone has none,
    and gets the spread of U_φ round each ring.
    """
    radii = beams.grid.radii()
    count = np.zeros(radii.shape)
    total = np.zeros(radii.shape, complex)
    squares = np.zeros(radii.shape)
    for number in range(cycles.shape[1]):
        left = (cycles[0, number] + 1j * cycles[1, number]).reshape(radii.shape) - azimuthal
        known = np.isfinite(left)
        count += known
        total[known] += left[known]
        squares[known] += np.abs(left[known]) ** 2
    variance = ratio(squares - ratio(np.abs(total) ** 2, count), 2 * (count - 1))
    if np.isnan(variance).all():
        variance = ring_mean(azimuthal.imag**2, radii)
    else:
        # The noise falls steeply from the star, so only its ratio to that of its ring is smooth.
        profile = ring_mean(variance, radii)
        width = max(_POOL * beams.fwhm / np.sqrt(cycles.shape[1] - 1), _LEAST_POOL)
        variance = profile * np.nan_to_num(box_mean(ratio(variance, profile), width), nan=1)
    return np.where(np.isfinite(azimuthal), np.sqrt(ratio(variance.clip(0), count)), np.nan)
