"""Take clear sources out of the frames, with the fluxes and places that leave the statistic level.

A planet inflates the covariance that it is measured against, which hides it and its neighbours and
biases its flux. Between measurements of the whole field, a fit looks only along its own track.

A source may be so bright that its own changes, or its misfit to the PSF, outweigh the speckles.
Whitening would take those for speckles, and lead the fit astray. So such a source keeps the fit
that was made with only the mean image taken off, and gets a flux of its own in each frame.
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import SIGMA_PER_MAD, Array, Mask, ratio
from psfcli.backend.resampling import Splines
from psfcli.detection.false_alarms import gaussian_sigma
from psfcli.detection.snr import ring_freedom
from psfcli.fitting.cloud import cloud_doubts
from psfcli.fitting.negative import Fit, Parameters
from psfcli.fitting.sources import Companion, PointSource
from psfcli.fitting.variability import Cutouts, flux_changes, is_variable, window_pixels
from psfcli.geometry.sampling import Interpolator, find_peaks, nearest_pixel, spline_peak
from psfcli.hotelling.observer import Observer, Statistic, normalised
from psfcli.hotelling.planet import Source
from psfcli.runtime.context import Context
from psfcli.runtime.device import to_host

FIRST_RESPONSE = 0.1  # a guess; the probes are linear over decades round it

_CLEAR = 4.0  # S/N from which a peak is taken out and fitted; noise seldom reaches it
_CLEAR_IN = 2500  # resolution elements; with more the bar rises, so noise passes it no oftener
_CLEAR_SIGMA = 3.7  # near the star, where few samples give the noise, this asks for more
_MORE_NOISE = 1.5  # times that before a fit; neighbours and chance change it by less
_BRIGHT = 7.0  # likewise without whitening, where the noise has heavier tails
_IN_WINGS = 10  # S/N up to which a peak loses little flux if it is not fitted
_VARIABILITY_STEPS = 8
_UNWHITENED_RESPONSE = 0.6  # a guess: the mean image takes the rest of a planet
_MOST_SOURCES = 20  # more peaks than this are a disc or an artefact
_APART = 4  # FWHM from every fit, where a further peak may be a planet all the same
_MOST_APART = 10  # such peaks
_MOST_STEPS = 32  # most point sources settle in under ten, and one of S/N 1,000 in twenty
_STEPS_AT_THE_EDGE = 4  # at most, that would leave the region; the flux has settled by then
_STEPS_ON_TRACK = 6  # at most, before the noise is measured again
_SETTLED = 0.5  # a fit is done when its misfit is this share of the noise
_LEVEL = 0.2  # one with less is left as it is while others move
_NEARLY_SETTLED = 1.5  # from here one more step is enough, and need not be checked on the track
_UNSETTLED = 2  # one that is left with more is marked as poor
_ABOVE_MISFIT = 3  # a new peak must be so many times what the present fits still leave
_COMPARABLE = 0.6  # of the highest new peak; lower ones may be its side lobes, and wait
_POOR = 0.1  # of a source's RMS; a fit that leaves less is as good as a PSF usually is
_NEAR = 3.5  # pixels round a place, from which a spline can read the map there
_MOST_ON_TRACKS = 0.7  # of the field; where tracks cover more, the whole costs little extra
# In FWHM, for judging the fit of a bright source against its ring.
_MISFIT_REACH = 1.5
_RING_WIDTH = 1  # on either side of its radius
_CLEARANCE = 3  # round it, that are left out of the ring
_SIGNIFICANT = 2.5  # times the ring's RMS; a resolution element or two seldom reach it by chance


@dataclass(frozen=True, eq=False, kw_only=True)
class RawMaps:
    """The statistic b/a and its noise (y, x), before the response turns them into fluxes.

    `spread` (position,) is the noise of b/√a, and `star` is the pixel x + i y. To a fit, these are
    maps of one channel, without gaps, whose noise is known.
    """

    signal: Array
    noise: Array
    spread: Array
    star: complex

    @functools.cached_property
    def _splines(self) -> Splines:
        return Splines(self.signal[None])

    def at(self, places: Array) -> Array:
        """(1, n): at `places` (n,) from the star."""
        x, y = (places + self.star).real, (places + self.star).imag
        values = self._splines.sample(x, y, np.eye(2, 3)).astype(np.float64)
        if np.isnan(values).any():  # beside a gap, where only the slower sampler goes on
            return Interpolator(self.signal[None]).at(x, y, extrapolate=True)
        return values

    def channel_noise(self, place: complex) -> Array:
        """(1,)."""
        pixel = place + self.star
        noise = nearest_pixel(self.noise[None], pixel.real, pixel.imag)
        if np.isnan(noise).any():  # what a bright source leaves can swamp the weights at its core
            return Interpolator(self.noise[None], order=1).at(
                pixel.real, pixel.imag, extrapolate=True
            )
        return noise

    def noise_of(self, place: complex, weights: Array) -> Array:
        """(n,), for `weights` (n, 1)."""
        return weights @ self.channel_noise(place)


class SourceFit:
    """The fit of a source that starts at pixel (x, y) of some `maps`, and what is known of it.

    One that is `bright` shows without whitening, and only that has a share `unexplained`.
    `plain_error` is that of the flux, for one that whitening would lead astray. `first_snr` and
    `first_noise` are the map's, before any of it was taken out. `gain` is the response at its
    own place, over the smooth one. One that is `unsettled` still leaves so many times the noise.
    """

    def __init__(
        self, x: float, y: float, maps: RawMaps, *, flux: float, fwhm: float, first_snr: float
    ) -> None:
        self._star = maps.star
        companion = Companion(place=complex(x, y) - maps.star, spectrum=np.array([flux]))
        parameters = Parameters(companion, maps, movable=True, rough=None, fwhm=fwhm)
        self._fit = Fit([companion], [parameters], maps)
        self.first_noise = self.noise(maps)
        self.first_snr = first_snr
        self.gain = 1.0
        self.bright = False
        self.unexplained = np.nan
        self.poor = False
        self.unsettled = 0.0
        self.plain_error: float | None = None
        self._held_back = 0

    @property
    def is_spent(self) -> bool:
        """Whether the region's edge keeps it from settling. Each step may cost a whole pass."""
        return self._held_back >= _STEPS_AT_THE_EDGE and not self.bright

    @property
    def companion(self) -> Companion:
        """Its one flux is a multiple of the search's spectrum."""
        return self._fit.companions[0]

    @property
    def x(self) -> float:
        """In the north-up image."""
        return float((self._star + self.companion.place).real)

    @property
    def y(self) -> float:
        """In the north-up image."""
        return float((self._star + self.companion.place).imag)

    @property
    def flux(self) -> float:
        """In multiples of the PSF."""
        return float(self.companion.spectrum[0])

    @property
    def response(self) -> float:
        """The share of its flux that the map shows, as the steps so far have found it."""
        return float(self._fit.responses[0])

    def source(self) -> Source:
        """As the observer adds it to the frames."""
        place, variability = self.companion.place, self.companion.variability
        changes = None if variability is None else self.flux * (variability.ravel() - 1)
        return Source(place.real, place.imag, self.flux, changes)

    def noise(self, maps: RawMaps) -> float:
        """Of the maps, at its place."""
        return float(maps.channel_noise(self.companion.place)[0])

    def distance(self, maps: RawMaps) -> float:
        """How far from level the maps are there, over that noise."""
        return self._fit.distance(maps)

    def restart(self, response: Array) -> None:
        """Keep the flux and position, but forget the slopes, for another `response` (y, x)."""
        here = nearest_pixel(response, [self.x], [self.y])
        self._fit.take_responses(np.where(here > 0, here, FIRST_RESPONSE))
        self._fit.forget_steps()
        self._held_back = 0

    def improve(self, maps: RawMaps, region: Mask) -> None:
        """Take one step, staying inside the `region` (y, x)."""
        before = self.companion
        self._fit.improve(maps)
        is_inside = nearest_pixel(region, self.x, self.y, outside=False)
        self._held_back += not is_inside
        place = self.companion.place if is_inside else before.place
        self._fit.companions = [
            dataclasses.replace(before, place=place, spectrum=self.companion.spectrum)
        ]

    def vary(self, changes: Array) -> None:
        """Add `changes` (time, wavelength), as shares of its flux, to each frame's."""
        earlier = 1 if self.companion.variability is None else self.companion.variability
        self._fit.companions = [dataclasses.replace(self.companion, variability=earlier + changes)]


class SourceRemover:
    """Holds the `fits` of the sources in the pixels `region` (y, x), which are the positions.

    Only the positions that are `covered` (position,) count. A planet is `fwhm` wide.
    Any sources `beyond` the region are taken out as they stand.
    """

    def __init__(
        self, observer: Observer, region: Mask, covered: Mask, context: Context, *, fwhm: float
    ) -> None:
        self.fits: list[SourceFit] = []
        self.beyond: list[Source] = []
        self._abandoned: list[SourceFit] = []
        self._plain_noise: dict[SourceFit, float] = {}  # of bright ones' fluxes, without whitening
        self.curvature = observer.curvature()
        self._observer = observer
        self._region = region
        self.covered = covered
        self._context = context
        self.fwhm = fwhm
        self._grid = observer.frames.observation.grid
        self._radii = self._grid.radii()[region]
        self._y, self._x = np.nonzero(region)
        elements = np.count_nonzero(covered) / (np.pi * fwhm**2 / 4)
        self._clear = float(np.sqrt(_CLEAR**2 + 2 * np.log(max(elements / _CLEAR_IN, 1))))

    def sources(self) -> list[Source]:
        """The fits as they stand."""
        return [fit.source() for fit in self.fits]

    def negatives(self) -> list[Source]:
        """What takes them out of the frames."""
        return [source.negative() for source in self.sources() + self.beyond]

    def measure(self, *, whiten: bool = True) -> Statistic:
        """In full, with the fitted sources taken out."""
        return self._observer.measure(self.negatives(), whiten=whiten, in_full=True)

    def signal_with(self, sources: list[Source], at: Mask) -> Array:
        """b/a (y, x) `at` some positions, with just these sources added."""
        signal, weight, *_ = self._observer.measure(sources, at=at)
        return self.as_image(ratio(signal, weight * self.covered))

    def near(self, x: Array, y: Array) -> Mask:
        """(position,): those that it takes to read a map at the pixels (n,)."""
        distances = [np.hypot(self._x - column, self._y - row) for column, row in zip(x, y)]
        return np.asarray(np.min(distances, axis=0) <= _NEAR)

    def as_image(self, values: Array | float) -> Array:
        """(y, x) from (position,)."""
        image = np.full(self._grid.shape, np.nan)
        image[self._region] = values
        return image

    def raw_maps(self, statistic: Statistic, *, spread: Array | None = None) -> RawMaps:
        """The `spread` (position,) of b/√a is by default measured round the rings."""
        weight = statistic.weight * self.covered
        signal, noise, spread = normalised(
            statistic.signal, weight, self._radii, fwhm=self.fwhm, spread=spread
        )
        return RawMaps(
            signal=self.as_image(signal),
            noise=self.as_image(noise),
            spread=spread,
            star=complex(*self._grid.center),
        )

    def fit_bright(self) -> tuple[Statistic, Array] | None:
        """Fit what shows without whitening. So bright a source saturates the full statistic.

        If any does, returns that plain statistic with them in, and its north-up values (position,).
        """
        response = np.full(self._grid.shape, _UNWHITENED_RESPONSE)
        first = self.measure(whiten=False)
        last, _ = self._settle(first, response, whiten=False)
        if not self.fits:
            return None
        assert first.residuals is not None
        for fit in self.fits:
            if (changes := self._variability(fit, last)) is not None:
                fit.vary(changes)
        if any(fit.companion.variability is not None for fit in self.fits):
            last = self._follow_variability(response)
        held = self._observer.north_up(first.residuals)
        self._judge_fits(last, held)
        return first._replace(residuals=None), held

    def fit_clear(self, untouched: Statistic, response: Array) -> Statistic:
        """Fit all that is clear, starting from the statistic with nothing taken out.

        `response` (y, x) is the share of a flux that it shows. Returns what the fits leave.
        """
        last = untouched
        for fit in self.fits:
            fit.restart(response)
        if self.fits:
            spread = self.raw_maps(untouched).spread
            self._refine_on_tracks(self._free_fits(), spread, response, whiten=True)
            last = self.measure()
        last = self._fit_further(last, response)
        for fit in self._free_fits():
            # Changes that only whitening shows lead it astray too, so it gains nothing for them.
            if fit.bright and self._variability(fit, last) is not None:
                fit.plain_error = self._plain_noise[fit]
        self._doubt_cloud(last)
        return last

    def _doubt_cloud(self, last: Statistic) -> None:
        """By the source whose flux is best known."""
        fits = [fit for fit in self.fits if fit.flux > 0 and fit.response > 0]
        if not fits:
            return
        maps = self.raw_maps(last)
        noise = {
            fit: (fit.plain_error or fit.noise(maps) / fit.response) / fit.flux for fit in fits
        }
        fits.sort(key=noise.__getitem__)
        observation, planet = self._observer.frames.observation, self._observer.planet
        steady = np.tile(planet.spectrum, (observation.exposures, 1))
        sources = [
            PointSource(fit.companion.place, fit.flux * steady, planet.stamps) for fit in fits
        ]
        widths = planet.fwhm * observation.stretch
        self._context.doubt(
            *cloud_doubts(observation, sources, widths=widths, noise=noise[fits[0]])
        )

    def fit_injected(
        self, injected: list[Source], without: Statistic, response: Array
    ) -> Statistic:
        """Likewise for frames that differ from those behind `without` by the `injected` sources.

        A search would find the same ones, and end at the same fits. Starting from the truth, where
        the map is the one `without`, only spares it some steps.
        """
        last = self.measure()
        clean = self.raw_maps(without)
        places = np.reshape([each[:2] for each in injected], (-1, 2)) + self._grid.center
        earlier = len(self.fits)
        maps = self.raw_maps(last)
        for x, y, snr in self._new_peaks(maps, response, threshold=self._clear, share=0):
            distances = np.hypot(*(places - (x, y)).T)
            if distances.min(initial=np.inf) < self.fwhm / 2:
                nearest = distances.argmin()
                x, y = places[nearest]
                flux = injected[nearest].flux
                fit = SourceFit(x, y, maps, flux=flux, fwhm=self.fwhm, first_snr=snr)
                fit.restart(response)
                fit.improve(clean, self._region)
                self.fits.append(fit)
        return self._fit_further(self.measure() if len(self.fits) > earlier else last, response)

    def _fit_further(self, last: Statistic, response: Array) -> Statistic:
        """Fit all that is clear, from the statistic that the present fits leave."""
        last, settled = self._settle(last, response, whiten=True)
        if self._abandon_strays(self.raw_maps(last)):
            last, settled = self._settle(self.measure(), response, whiten=True)
        if not settled or any(fit.is_spent and fit.first_snr > _IN_WINGS for fit in self.fits):
            self._context.warn(
                "the fits of the brightest sources did not settle; "
                "they may be extended or unlike the PSF"
            )
        if left := [fit for fit in self._free_fits() if fit.is_spent or not settled]:
            maps = self.raw_maps(last)
            for fit in left:
                fit.unsettled = fit.distance(maps)
                fit.poor |= fit.unsettled > _UNSETTLED
        return last

    def _free_fits(self) -> list[SourceFit]:
        return [fit for fit in self.fits if fit.plain_error is None]

    def _worst_misfit(self, maps: RawMaps) -> float:
        return max((it.distance(maps) for it in self._free_fits() if not it.is_spent), default=0)

    def _abandon_strays(self, maps: RawMaps) -> bool:
        """Give up the fits that added noise, as taking out a real source never does."""
        strays = [
            fit
            for fit in self.fits
            if not fit.bright and fit.noise(maps) > _MORE_NOISE * fit.first_noise
        ]
        self._abandoned += strays
        self.fits = [fit for fit in self.fits if fit not in strays]
        return bool(strays)

    def _settle(self, last: Statistic, response: Array, *, whiten: bool) -> tuple[Statistic, bool]:
        """Adopt peaks and improve fits until none is left. Returns whether that came about."""
        steps_left = _MOST_STEPS if whiten else _MOST_STEPS // 2
        while True:
            maps = self.raw_maps(last)
            worst = self._worst_misfit(maps)
            # While a bright source is still being removed, what it leaves would pass for new ones.
            threshold = max(self._clear if whiten else _BRIGHT, _ABOVE_MISFIT * worst)
            peaks = self._peaks_with_room(maps, response, threshold=threshold)
            if not peaks and worst < _SETTLED:
                return last, True
            if steps_left <= 0:
                return last, False
            before = self.sources()
            for x, y, snr in peaks:
                self.fits.append(SourceFit(x, y, maps, flux=0, fwhm=self.fwhm, first_snr=snr))
                self.fits[-1].restart(response)
            far_off = self._step(self._free_fits(), maps, response)
            steps_left -= 1 + self._refine_on_tracks(far_off, maps.spread, response, whiten=whiten)
            if [source[:3] for source in self.sources()] != [source[:3] for source in before]:
                last = self.measure(whiten=whiten)

    def _refine_on_tracks(
        self, fits: list[SourceFit], spread: Array, response: Array, *, whiten: bool
    ) -> int:
        """Improve some fits while that takes only part of the field. Returns the steps taken."""
        steps = 0
        while fits and steps < _STEPS_ON_TRACK:
            near = self.near(*np.transpose([(fit.x, fit.y) for fit in fits]))
            if self._observer.share_of_field(near) > _MOST_ON_TRACKS:
                break
            statistic = self._observer.measure(self.negatives(), at=near, whiten=whiten)
            fits = self._step(fits, self.raw_maps(statistic, spread=spread), response)
            steps += 1
        return steps

    def _step(self, fits: list[SourceFit], maps: RawMaps, response: Array) -> list[SourceFit]:
        """Give a step to those that need one. Returns those that may need another."""
        far_off = []
        for fit in fits:
            distance, noise = fit.distance(maps), fit.noise(maps)
            if distance < _LEVEL or fit.is_spent:
                continue
            fit.improve(maps, self._region)
            # A peak that was only the shadow of another fades away.
            if not fit.flux * nearest_pixel(response, fit.x, fit.y) > noise:
                self.fits.remove(fit)
            elif distance > _NEARLY_SETTLED:
                far_off.append(fit)
        return far_off

    def _peaks_with_room(
        self, maps: RawMaps, response: Array, *, threshold: float
    ) -> list[tuple[float, float, float]]:
        """The `_new_peaks` to fit next. A disc must not use up the fit that a planet needs."""
        if (room := _MOST_SOURCES - len(self.fits)) > 0:
            return self._new_peaks(maps, response, threshold=threshold, share=_COMPARABLE)[:room]
        places = [(fit.x, fit.y) for fit in self.fits]
        apart = []
        for x, y, snr in self._new_peaks(maps, response, threshold=threshold, share=0):
            if np.hypot(*np.subtract(places, (x, y)).T).min() > _APART * self.fwhm:
                places.append((x, y))
                apart.append((x, y, snr))
        return apart[: max(room + _MOST_APART, 0)]

    def _new_peaks(
        self, maps: RawMaps, response: Array, *, threshold: float, share: float
    ) -> list[tuple[float, float, float]]:
        """x, y and S/N of the untried ones above the `threshold` and that `share` of the top.

        A weak one that is no brighter than the wings of a fitted source is left as it is.
        """
        snr = ratio(maps.signal, maps.noise)
        peaks = find_peaks(snr, threshold=threshold, spacing=self.fwhm)
        heights = snr[peaks[:, 1], peaks[:, 0]]
        tried = self.fits + self._abandoned
        freedom = ring_freedom(self._grid.polar(*peaks.T)[0], self.fwhm)
        clear = gaussian_sigma(heights, freedom) >= _CLEAR_SIGMA
        return [
            (*spline_peak(snr, x, y, reach=1), height)
            for (x, y), height in zip(peaks[clear], heights[clear])
            if height > share * heights[0]
            and all(np.hypot(x - fit.x, y - fit.y) >= self.fwhm for fit in tried)
            and not (
                height < _IN_WINGS and maps.signal[y, x] < response[y, x] * self._wings_at(x, y)
            )
        ]

    def _wings_at(self, x: float, y: float) -> float:
        """The flux of a planet whose peak would be as bright as they may be at that pixel."""
        dx, dy = np.subtract((x, y), self._grid.center)
        wings = self._observer.planet.wings
        sources = self.sources() + self.beyond
        return sum(it.flux * wings.at(np.hypot(dx - it.dx, dy - it.dy)) for it in sources)

    def _follow_variability(self, response: Array) -> Statistic:
        """Refine the fits together with each frame's flux, and return what they leave."""
        last = self.measure(whiten=False)
        for _ in range(_VARIABILITY_STEPS):
            maps = self.raw_maps(last)
            settled = self._worst_misfit(maps) < _SETTLED
            for fit in self.fits:
                if fit.companion.variability is not None:
                    changes = self._flux_changes(fit.companion.place, flux=fit.flux, last=last)
                    fit.vary(changes)
                    settled &= fit.flux * changes.std() < _SETTLED * fit.noise(maps)
            self._step(self._free_fits(), maps, response)
            last = self.measure(whiten=False)
            if settled:
                break
        return last

    def _variability(self, fit: SourceFit, last: Statistic) -> Array | None:
        """Its `_flux_changes`, if they stand out from the noise."""
        changes_at = functools.partial(self._flux_changes, flux=fit.flux, last=last)
        changes = changes_at(fit.companion.place)
        return changes if is_variable(changes, fit.companion.place, changes_at) else None

    def _flux_changes(self, place: complex, *, flux: float, last: Statistic) -> Array:
        """(time, wavelength). Each channel has its own, as the spectrum may not be the search's."""
        assert last.residuals is not None
        return flux_changes(self._windows(place, last.residuals), by_channel=True) / flux

    def _windows(self, place: complex, residuals: Array) -> Iterator[Cutouts]:
        frames, planet = self._observer.frames, self._observer.planet
        for channel, zoom in enumerate(frames.zoom):
            numbers = np.flatnonzero(frames.channel[: frames.science] == channel)
            x, y = (frames.sky_to_grid[numbers] @ (place.real, place.imag, 1)).T
            fwhm = planet.fwhm * frames.observation.stretch[channel] * zoom
            rows, columns, inside = window_pixels(x, y, fwhm=fwhm, shape=residuals[0].shape)
            dx, dy = (columns - x[:, None]) / zoom, (rows - y[:, None]) / zoom
            pixels = (numbers[:, None], rows, columns)
            values = frames.unit[numbers, None] * to_host(residuals[pixels]).astype(np.float64)
            template = planet.stamps[channel].at(dx, dy).astype(np.float64)
            yield Cutouts(template, np.where(inside & frames.known[pixels], values, np.nan))

    def _judge_fits(self, last: Statistic, held: Array) -> None:
        """Keep as they are the fits that whitening would lead astray, with errors to match."""
        assert last.residuals is not None
        left = self._observer.north_up(last.residuals)
        maps = self.raw_maps(last)
        places = self._x + 1j * self._y - maps.star
        for fit in self.fits:
            share, significant = _unexplained(left, held, places, fit.companion.place, self.fwhm)
            fit.bright = True
            fit.unexplained = share
            fit.poor = significant and share > _POOR
            from_noise = self._plain_noise[fit] = fit.noise(maps) / fit.response
            if significant or fit.companion.variability is not None:
                fit.plain_error = float(np.hypot(from_noise, significant * share * fit.flux))


def _unexplained(
    left: Array, held: Array, places: Array, source: complex, fwhm: float
) -> tuple[float, bool]:
    """The RMS that a fit leaves, beyond the noise, over the source's; and whether that is sure.

    The north-up values at `places` (position,) are with the source taken out, and as `held`.
    """
    distances = np.abs(places - source)
    known = np.isfinite(left) & np.isfinite(held)
    near = known & (distances <= _MISFIT_REACH * fwhm)
    on_ring = np.abs(np.abs(places) - abs(source)) <= _RING_WIDTH * fwhm
    ring = known & on_ring & (distances > _CLEARANCE * fwhm)
    if not near.any() or not ring.any():
        return np.nan, False
    level = np.median(left[ring])
    noise = SIGMA_PER_MAD * np.median(np.abs(left[ring] - level))
    remaining = np.sqrt(np.mean((left[near] - level) ** 2))
    model = np.sqrt(np.mean((held - left)[near] ** 2))
    share = np.sqrt(max(remaining**2 - noise**2, 0)) / (model or np.inf)
    return float(share), bool(remaining > _SIGNIFICANT * noise)
