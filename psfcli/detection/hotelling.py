"""From the Hotelling statistic to calibrated maps and candidates.

A planet inflates the covariance that it is measured against, which hides it and its neighbours and
biases its flux. Clear peaks are therefore taken out of the frames, with the flux and position that
leave the statistic level. The maps are made from what remains, and each source is put back in.
"""

from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, ratio
from psfcli.detection.calibration import probe_patterns, ring_freedom, ring_spread, smooth_response
from psfcli.detection.fitting import FIRST_RESPONSE, Fit, Map
from psfcli.detection.model import Model, Source
from psfcli.detection.observer import Observer
from psfcli.detection.peaks import candidate_columns, climb, find_peaks
from psfcli.detection.samples import gather_samples, grid_for
from psfcli.errors import InputError
from psfcli.geometry.sky import sky_offset
from psfcli.observation import Observation
from psfcli.runtime.context import Context

_SURROUND = 2.0  # FWHM of data used past the outer radius
_COPIES = 12  # of the frames on the grid, in float32, at the peak
_CLEAR = 4.0  # S/N from which a peak is taken out and fitted
_GLARING = 7.0  # likewise, in the plain statistic
_PLAIN_PASSES, _PLAIN_RESPONSE = 8, 0.6
_MOST_SOURCES = 20
_MOST_PASSES = 24
_SETTLED = 0.5  # a fit is done when its steps are this share of its errors
_PROBE_PASSES = 3
_LEAST_COVERAGE = 0.25  # of the frames, for a position to be reported


@dataclass(frozen=True, eq=False)
class Search:
    """North-up maps (y, x), with fluxes in multiples of the PSF image, and a table by column.

    `residuals` (time, wavelength, y, x) is what the speckle model leaves, with fitted sources
    whole.
    """

    snr: Array
    flux: Array
    flux_error: Array
    candidates: dict[str, Array]
    residuals: Array | None


def search(
    observation: Observation,
    model: Model,
    radii: tuple[float, float],
    threshold: float,
    context: Context,
    with_residuals: bool = True,
) -> Search:
    inner, outer = radii
    reach, modes = outer + _SURROUND * model.fwhm, model.rule.modes
    library = len(observation.library) if observation.library is not None and "rdi" in modes else 0
    size = (
        (observation.exposures + library)
        * observation.channels
        * np.prod(grid_for(observation, modes, reach)[0].shape)
    )
    context.workspace.require(
        4.0 * _COPIES * size, "the Hotelling search", "Lower --outer, bin the frames"
    )
    with context.stage("gathering"):
        samples = gather_samples(observation, modes, inner, reach, context)
    distance = observation.field.radii()
    region = (distance >= inner) & (distance < outer)
    if not region.any() or not samples.known.any():
        raise InputError(
            f"no data that vary lie between --inner {inner:g} and --outer {outer:g}. Change "
            "those or --center"
        )
    observer = Observer(samples, model, observation.field.offsets(np.flatnonzero(region)), context)
    return _Searcher(observer, region, radii, context).run(threshold, with_residuals)


class _Searcher:
    def __init__(
        self, observer: Observer, region: Array, radii: tuple[float, float], context: Context
    ) -> None:
        self._observer, self._region, self._limits, self._context = observer, region, radii, context
        self._field = observer.samples.observation.field
        self._radii = self._field.radii()[region]
        self._fwhm = observer.model.fwhm * float(observer.samples.observation.stretch.mean())
        self._curvature = observer.curvature()
        self._covered = observer.coverage() >= _LEAST_COVERAGE
        if lost := np.count_nonzero(~self._covered):
            context.warn(
                f"{lost} pixels of the maps have data in under {_LEAST_COVERAGE:.0%} of the "
                "frames, and are NaN"
            )
        self._fits: list[Fit] = []

    def _image(self, values: Array) -> Array:
        image = np.full(self._field.shape, np.nan)
        image[self._region] = values
        return image

    def _removed(self) -> list[Source]:
        return [
            Source(fit.x - self._field.center[0], fit.y - self._field.center[1], -fit.flux)
            for fit in self._fits
        ]

    def _maps(self, residuals: Array | None = None, plain: bool = False) -> tuple[Map, Map]:
        """The statistic b/a with the fitted sources taken out, and its noise."""
        b, a = self._observer.measure(self._removed(), residuals, plain)
        a *= self._covered
        spread = ring_spread(ratio(b, np.sqrt(a)), self._radii, self._fwhm)
        return Map(self._image(ratio(b, a))), Map(self._image(ratio(spread, np.sqrt(a))))

    def run(self, threshold: float, with_residuals: bool) -> Search:
        samples, context = self._observer.samples, self._context
        advance = context.counter("Searching", _MOST_PASSES + _PROBE_PASSES)
        left = (
            np.zeros((samples.science, *samples.grid.shape), np.float32) if with_residuals else None
        )
        self._remove_glaring()
        raw, noise = self._maps(left)
        rough = self._response(raw, Map(noise.image / FIRST_RESPONSE), 1)
        passes, slopes = 1, Map(rough)
        for fit in self._fits:
            fit.restart(slopes)
        while self._step(raw, noise, slopes, _CLEAR):
            raw, noise = self._maps(left)
            advance(1)
            if (passes := passes + 1) == _MOST_PASSES:
                context.warn(
                    "the fits of the brightest sources did not settle; they may be extended or "
                    "unlike the PSF"
                )
                break
        advance(_MOST_PASSES - passes + 1)
        response = self._response(raw, Map(noise.image / rough), _PROBE_PASSES)
        advance(_PROBE_PASSES)

        flux, error = raw.image / response, noise.image / response
        if not np.isfinite(error).any():
            raise InputError(
                "a planet would leave no signal: the frames are too few or too alike, or the "
                "field rotates "
                "too little. Check --angles, lower --movement, or give --reference"
            )
        y, x = np.indices(flux.shape)
        for fit in self._fits:
            # A plain Gaussian: the true response has side lobes that would pass for companions.
            flux += fit.flux * np.exp(-self._curvature / 2 * ((x - fit.x) ** 2 + (y - fit.y) ** 2))
        snr = ratio(flux, error)
        residuals = None
        if left is not None:
            whole = self._observer.with_sources(
                [source._replace(flux=-source.flux) for source in self._removed()], left
            )
            residuals = samples.on_detector(whole)
            residuals[..., ~self._region] = np.nan
        return Search(snr, flux, error, self._candidates(snr, flux, error, threshold), residuals)

    def _remove_glaring(self) -> None:
        """Fit what shows without whitening. So bright a source saturates the full statistic."""
        slopes = Map(self._image(np.full(len(self._radii), _PLAIN_RESPONSE)))
        for _ in range(_PLAIN_PASSES):
            if not self._step(*self._maps(plain=True), slopes, _GLARING):
                break

    def _step(self, raw: Map, noise: Map, response: Map, threshold: float) -> bool:
        """Improve each fit by a secant step, and adopt new peaks.

        False if nothing was left to do.
        """
        snr = ratio(raw.image, noise.image)
        states = [fit.state(raw, noise) for fit in self._fits]
        # While a bright source is still being removed, what it leaves would pass for new ones.
        busiest = max((np.abs(state).max() / sigma for state, sigma in states), default=0)
        peaks = find_peaks(snr, max(threshold, 3 * busiest), self._fwhm)
        fresh = [
            (x, y)
            for x, y in peaks
            if snr[y, x] > 0.6 * snr[peaks[0][1], peaks[0][0]]
            and all(np.hypot(x - fit.x, y - fit.y) > self._fwhm for fit in self._fits)
        ][: _MOST_SOURCES - len(self._fits)]
        if not fresh and busiest < _SETTLED:
            return False
        for x, y in fresh:
            self._fits.append(
                Fit(*climb(snr, x, y, 1), self._field.center, response, self._curvature)
            )
        for fit in self._fits:
            fit.improve(*fit.state(raw, noise), self._region)
        # A peak that was only the shadow of another fades away.
        self._fits = [
            f for f in self._fits if f.flux * response.at(f.x, f.y)[0] > noise.at(f.x, f.y)[0]
        ]
        return True

    def _response(self, raw: Map, amplitude: Map, passes: int) -> Array:
        """An image of the share of a planet's flux that b/a shows, from faint probes."""

        def probe(pattern: tuple[Array, Array]) -> Array:
            x, y = self._field.sky_pixel(*pattern)
            fluxes = amplitude.at(x, y, order=0) * raw.known(x, y)
            probes = [Source(*each) for each in zip(*sky_offset(*pattern), fluxes)]
            b, a = self._observer.measure(self._removed() + probes)
            return ratio(
                Map(self._image(ratio(b, a * self._covered)) - raw.image).at(x, y), fluxes, 0
            )

        patterns = probe_patterns(*self._limits, self._fwhm, passes)
        most = self._context.workspace.at_once(_COPIES * self._observer.samples.frames.nbytes)
        shares = np.concatenate(self._context.pool.map(probe, patterns, most))
        probed = np.concatenate([separations for separations, _ in patterns])
        response = smooth_response(self._radii, probed, shares, self._fwhm)
        return self._image(response)

    def _candidates(
        self, snr: Array, flux: Array, error: Array, threshold: float
    ) -> dict[str, Array]:
        places = []
        for x, y in find_peaks(snr, threshold, 0.75 * self._fwhm):
            own = [
                (fit.x, fit.y)
                for fit in self._fits
                if np.hypot(x - fit.x, y - fit.y) < self._fwhm / 2
            ]
            places.append(own[0] if own else climb(snr, x, y, 0.7))
        x, y = np.reshape(list(dict.fromkeys(places)), (-1, 2)).T
        strength, errors = Map(flux).at(x, y), Map(error).at(x, y, order=1)
        significance = ratio(strength, errors, 0)
        separation = self._field.polar(x, y)[0]
        position_error = ratio(np.full(len(x), self._curvature**-0.5), significance)
        more = {"FLUX": strength, "FLUX_ERR": errors, "POS_ERR": position_error}
        more["PA_ERR"] = np.degrees(ratio(position_error, separation))
        freedom = ring_freedom(separation, self._fwhm)
        table = candidate_columns(
            snr[None], self._field, self._fwhm, x, y, significance, freedom, **more
        )
        return {name: values[table["SNR"] >= threshold] for name, values in table.items()}
