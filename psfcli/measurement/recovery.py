"""Injection and recovery: how much of a planet a subtraction or a search leaves, and its noise."""

import copy
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array
from psfcli.covariance.regions import RegionCache
from psfcli.detection.apertures import Measured, disc_weights
from psfcli.detection.candidates import Candidates, detect_sources
from psfcli.detection.false_alarms import significance
from psfcli.detection.snr import ImageSnr, near_sources, noise_pattern, ring_freedom, ring_weights
from psfcli.detection.time_bins import ApertureHistory, reduction_histories
from psfcli.detection.vetting import EXTENDED, OUTSHONE
from psfcli.fitting.sources import PointSource
from psfcli.geometry.sampling import find_peaks, nearest_pixel, sample_map
from psfcli.geometry.sky import Grid, sky_offset
from psfcli.hotelling.flux_maps import make_maps, remake_maps
from psfcli.hotelling.observer import Observer
from psfcli.hotelling.planet import Source
from psfcli.hotelling.search import SearchPlan, make_observer, search_by
from psfcli.injection.planets import planet_sources
from psfcli.injection.trials import frames_within, kept_for_trials, trial_frames
from psfcli.measurement.branches import Experiment, Trial
from psfcli.observation import Observation, high_passed
from psfcli.psf.stamps import Stamp, planet_stamps
from psfcli.runtime.context import Context
from psfcli.settings.kinds import Planet, SkyCircle
from psfcli.settings.shared import ReductionSettings
from psfcli.subtraction.reduction import Reduction, reduce_observation

LOWEST_SNR = 2.5  # low enough for every peak that matters to be listed
REAL_SOURCE = 4.0  # Gaussian-equivalent σ from which a source's surroundings get no planets
_POOLED_REACH = 1.5  # FWHM to each side of a planet's ring, from which its noise is taken
_FIT_REACH = 3  # likewise, in which a search may fit a planet and its neighbours
_SEARCH_COPIES = 10  # of its frames, that a search holds at its peak, with room to work in


@dataclass(frozen=True, eq=False, kw_only=True)
class Injector:
    """Frames before any filter, and the planet to put in them. Apertures are `fwhm` across."""

    observation: Observation
    stamps: Sequence[Stamp]
    spectrum: Array
    fwhm: float

    def sources(self, planets: Sequence[Planet]) -> list[PointSource]:
        """What puts them in the frames."""
        return planet_sources(self.observation, planets, stamps=self.stamps, spectrum=self.spectrum)

    def filtered_stamps(self, highpass: float | None) -> list[Stamp]:
        """The planet as it is in frames after any filter of that FWHM."""
        return [stamp.high_passed(highpass) if highpass else stamp for stamp in self.stamps]

    def frames(
        self,
        planets: Sequence[Planet],
        context: Context,
        *,
        kept: Observation,
        highpass: float | None,
    ) -> tuple[Observation, RegionCache | None]:
        """Its frames, as `kept` for trials, with the planets and filtered; and any cache."""
        return trial_frames(kept, self.sources(planets), context, highpass=highpass), None


class Untouched(NamedTuple):
    """A subtraction without planets: its `images` (output, y, x), and their `histories`."""

    images: Array
    histories: Iterable[ApertureHistory]


def make_experiment(
    injector: Injector,
    method: ReductionSettings | SearchPlan,
    context: Context,
    *,
    definition: str,
    untouched: Untouched | None = None,
) -> Experiment:
    """For resolved settings, with `detect`'s `definition` of S/N, or for a search's plan."""
    if isinstance(method, SearchPlan):
        return FluxMapExperiment(injector, method, context)
    return ApertureExperiment(injector, method, context, definition=definition, untouched=untouched)


class ApertureExperiment:
    """For the subtraction methods: aperture sums, as `detect` measures them by a `definition`.

    `settings` are resolved. Places near masked and clear sources are left out. With a `radius`,
    the annuli beyond are not reduced. If the `untouched` reduction is at hand, it is not repeated.
    """

    removes_planets = False

    def __init__(
        self,
        injector: Injector,
        settings: ReductionSettings,
        context: Context,
        *,
        definition: str,
        radius: float | None = None,
        untouched: Untouched | None = None,
    ) -> None:
        self._bands = None if radius is None else [(0, radius)]
        self._injector = injector
        self._frames = kept_for_trials(injector.observation, settings, context)
        self._settings = settings
        self._definition = definition
        self._grid = injector.observation.grid
        self.fwhm = injector.fwhm
        assert settings.outer and settings.inner is not None and settings.annuli
        self.zone_width = (settings.outer - settings.inner) / settings.annuli
        self._unit = aperture_sum(injector.stamps, injector.spectrum, injector.fwhm)
        if untouched is None:
            reduction = self._reduced((), context)
            untouched = Untouched(reduction.image, reduction_histories(reduction, fwhm=self.fwhm))
        # Unlike a loop, a map lets go of each history before the next is made.
        self._patterns = list(
            map(functools.partial(noise_pattern, fwhm=self.fwhm), untouched.histories)
        )
        self.images = untouched.images.reshape(-1, *self._grid.shape)
        self._without = self._snrs(self.images)
        # Its own frames, their residuals, and as much again to work in.
        self.trial_bytes = 2 * (1 + len(self._patterns)) * injector.observation.cube.nbytes

        sigma = np.fmax.reduce([significance(*snr.pooled) for snr in self._without])
        clear = find_peaks(sigma, threshold=REAL_SOURCE, spacing=self.fwhm)
        masked = np.transpose(_pixels(self._grid, settings.mask))
        self._disturbed = near_sources(np.vstack([clear, masked]), self._grid, self.fwhm)

    def trial(self, planets: Sequence[Planet], context: Context) -> Trial:
        """Repeat the reduction with the planets."""
        return self.imaged_trial(planets, context)[0]

    def imaged_trial(self, planets: Sequence[Planet], context: Context) -> tuple[Trial, Array]:
        """Likewise, with what the planets add to the `images`."""
        x, y = _pixels(self._grid, planets)
        before = self.untouched(x, y)
        images = self._reduced(planets, context).image.reshape(self.images.shape)
        after = self._measured(self._snrs(images), x, y)
        added = after.noise**2 - before.noise**2
        if self._definition == "pooled":
            added /= _sharing_noise(planets, self.fwhm)
        return Trial(after.signal - before.signal, added, after.freedom), images - self.images

    def listed(self, planets: Sequence[Planet], context: Context) -> Array:
        """As an Experiment's."""
        reduction = self._reduced(planets, context)
        found = detect_sources(
            reduction.image,
            self._grid,
            fwhm=self.fwhm,
            threshold=LOWEST_SNR,
            definition=self._definition,
            histories=reduction_histories(reduction, fwhm=self.fwhm),
            psf_fwhm=self.fwhm * float(reduction.stretch.mean()),
        )
        return sigmas_of(planets, found.candidates, self._grid, fwhm=self.fwhm, as_points=True)

    def untouched(self, x: Array, y: Array) -> Measured:
        """Each (output, point): what pixels (point,) show without planets."""
        return self._measured(self._without, x, y)

    def everywhere(self) -> "ApertureExperiment":
        """One that measures near sources too."""
        whole = copy.copy(self)
        whole._disturbed = np.zeros_like(self._disturbed)
        return whole

    def within(self, separation: float, context: Context) -> "ApertureExperiment":
        """One that reduces only the inner annuli."""
        radius = separation + _POOLED_REACH * self.fwhm
        frames = frames_within(self._injector.observation, self._settings, radius)
        injector = replace(self._injector, observation=frames)
        return ApertureExperiment(
            injector, self._settings, context, definition=self._definition, radius=radius
        )

    def noise(self, radii: Array, angles: Array) -> tuple[Array, Array]:
        """(output, radius, angle): the noise without planets, and its degrees of freedom."""
        x, y = self._grid.sky_pixel(radii[:, None], angles)
        measured = self.untouched(x.ravel(), y.ravel())
        return measured.noise.reshape(-1, *x.shape), measured.freedom.reshape(-1, *x.shape)

    def _reduced(self, planets: Sequence[Planet], context: Context) -> Reduction:
        frames, cache = self._injector.frames(
            planets, context, kept=self._frames, highpass=self._settings.highpass
        )
        return reduce_observation(frames, self._settings, context, cache=cache, bands=self._bands)

    def _snrs(self, images: Array) -> list[ImageSnr]:
        return [
            ImageSnr(
                image, self._grid, fwhm=self.fwhm, definition=self._definition, variance=pattern
            )
            for image, pattern in zip(images, self._patterns)
        ]

    def _measured(self, snrs: list[ImageSnr], x: Array, y: Array) -> Measured:
        """Each (output, point), in units of flux."""
        values = np.stack([snr.at(x, y) for snr in snrs], axis=1)
        disturbed = nearest_pixel(self._disturbed, x, y, outside=False)
        signal, noise, freedom = np.where(disturbed, np.nan, values)
        return Measured(signal / self._unit, noise / self._unit, freedom)


class FluxMapExperiment:
    """For the Hotelling observer: its own maps of flux and error."""

    removes_planets = True
    zone_width = 0.0

    def __init__(self, injector: Injector, plan: SearchPlan, context: Context) -> None:
        self._injector = injector
        self._plan = plan
        observation = injector.observation
        self._grid = observation.grid
        width = plan.settings.highpass
        stamps = injector.filtered_stamps(width)
        self._model = replace(plan.planet, stamps=stamps, spectrum=injector.spectrum)
        # The search's flux unit is its own template, which need not be the planet injected.
        template = planet_stamps(
            observation.psf, fwhm=plan.planet.fwhm, stretch=observation.stretch
        )
        searched = aperture_sum(template, plan.planet.spectrum, injector.fwhm)
        self._unit = searched / aperture_sum(injector.stamps, injector.spectrum, injector.fwhm)
        inner, outer = plan.settings.inner, plan.settings.outer
        assert inner is not None and outer is not None
        observer, region = make_observer(high_passed(observation, width, context), plan, context)
        self._observer = observer
        self.trial_bytes = _SEARCH_COPIES * observer.frames.values.nbytes
        maps = make_maps(observer, region, context, inner=inner, outer=outer)
        self._without = maps.within(region)  # which lets go of the residual frames
        self._flux = self._without.flux * self._unit
        self._error = self._without.error * self._unit
        self.fwhm = self._without.fwhm
        self.images = self._grid.as_images(maps.untouched.north_up[None], region)

    def trial(self, planets: Sequence[Planet], context: Context) -> Trial:
        """Repeat the search with the planets."""
        return self._searched(self._with(planets, context), planets, context)

    def imaged_trial(self, planets: Sequence[Planet], context: Context) -> tuple[Trial, Array]:
        """Likewise, with what the planets add to the `images`."""
        observer, region = self._with(planets, context), self._without.region
        trial = self._searched(observer, planets, context)
        residuals = observer.measure([], in_full=True).residuals
        assert residuals is not None
        return trial, self._grid.as_images(observer.north_up(residuals), region) - self.images

    def listed(self, planets: Sequence[Planet], context: Context) -> Array:
        """As an Experiment's."""
        settings = replace(self._plan.settings, no_residuals=True, threshold=LOWEST_SNR)
        found = search_by(self._with(planets, context), self._without.region, settings, context)
        return sigmas_of(planets, found.candidates, self._grid, fwhm=self.fwhm, as_points=True)

    def _searched(self, observer: Observer, planets: Sequence[Planet], context: Context) -> Trial:
        x, y = _pixels(self._grid, planets)
        injected = _sources(planets, unit=self._unit)
        maps = remake_maps(observer, self._without, injected, context)
        signal = sample_map(maps.flux * self._unit - self._flux, x, y)
        added = nearest_pixel((maps.error * self._unit) ** 2 - self._error**2, x, y)
        added /= _sharing_noise(planets, self.fwhm)
        freedom = ring_freedom(self._grid.polar(x, y)[0], self.fwhm)
        return Trial(signal[None], added[None], freedom[None])

    def untouched(self, x: Array, y: Array) -> Measured:
        """Each (1, point): what pixels (point,) show without planets."""
        signal, noise = nearest_pixel(np.array([[self._flux], [self._error]]), x, y)
        return Measured(signal, noise, ring_freedom(self._grid.polar(x, y)[0], self.fwhm)[None])

    def everywhere(self) -> "FluxMapExperiment":
        """It leaves no place out anyway."""
        return self

    def within(self, separation: float, context: Context) -> "FluxMapExperiment":
        """One that searches only the inner field, with the same fits and response."""
        settings = self._plan.settings
        outer = separation + _FIT_REACH * self.fwhm
        if outer >= (settings.outer or 0):
            return self
        near = copy.copy(self)
        near._plan = replace(self._plan, settings=replace(settings, outer=outer))
        near._observer, region = make_observer(
            self._observer.frames.observation, near._plan, context
        )
        near._without = self._without.within(region)
        flux, error = remake_maps(near._observer, near._without, [], context)
        near._flux, near._error = flux * self._unit, error * self._unit
        return near

    def noise(self, radii: Array, angles: Array) -> tuple[Array, Array]:
        """(1, radius, angle): the error without planets, and its degrees of freedom."""
        noise = nearest_pixel(self._error, *self._grid.sky_pixel(radii[:, None], angles))
        freedom = np.broadcast_to(ring_freedom(radii, self.fwhm)[:, None], noise.shape)
        return noise[None], freedom[None]

    def _with(self, planets: Sequence[Planet], context: Context) -> Observer:
        if self._observer.frames.zoom.max() == 1:
            return self._observer.with_planets(_sources(planets, unit=1), self._model)
        # Rescaled channels have wide gaps at both edges of the field. A real planet leaks into what
        # fills those, and loses several per cent there, so it must go in before the gridding.
        injector, highpass = self._injector, self._plan.settings.highpass
        frames, _ = injector.frames(planets, context, kept=injector.observation, highpass=highpass)
        return make_observer(frames, self._plan, context)[0]


def _sources(planets: Sequence[Planet], *, unit: float) -> list[Source]:
    separations, angles, fluxes = np.transpose(planets)
    return [Source(*each) for each in zip(*sky_offset(separations, angles), fluxes / unit)]


def sigmas_of(
    planets: Sequence[Planet], found: Candidates, grid: Grid, *, fwhm: float, as_points: bool
) -> Array:
    """(planet,): the significance of the best candidate within half a FWHM of each, or 0.

    To be found `as_points`, they must not be marked as extended or as near a brighter source.
    """
    merged = [as_points and (EXTENDED in each or OUTSHONE in each) for each in found["CAUTION"]]
    x, y = _pixels(grid, planets)
    near = np.hypot(found["X"] - x[:, None], found["Y"] - y[:, None]) < fwhm / 2
    return np.where(near & ~np.array(merged, bool), found["SIGMA"], 0).max(axis=1, initial=0)


def _sharing_noise(planets: Sequence[Planet], fwhm: float) -> Array:
    """(planet,): how many add to the noise of each one's ring, which is pooled with the next."""
    return ring_weights(np.array([each.separation for each in planets]), fwhm).sum(axis=1)


def _pixels(grid: Grid, planets: Sequence[Planet | SkyCircle]) -> tuple[Array, Array]:
    separations = [each.separation for each in planets]
    return grid.sky_pixel(separations, [each.position_angle for each in planets])


def aperture_sum(stamps: Sequence[Stamp], spectrum: Array, diameter: float) -> float:
    """Of a planet of flux 1, averaged over the channels."""
    disc = disc_weights(diameter)
    dy, dx = np.indices(disc.shape, float) - len(disc) // 2
    sums = np.array([(stamp.at(dx, dy) * disc).sum() for stamp in stamps])
    return float(np.mean(sums * spectrum))
