"""From the Hotelling statistic to maps of flux and its error.

The textbook response to a planet, a, is wrong by large factors when the covariance is learnt from
the frames that it is applied to. So it is measured, in `response`. The maps are made from what
remains when the clear sources are taken out, and each source is then drawn back in.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask, ratio
from psfcli.errors import InputError
from psfcli.geometry.sampling import Interpolator, nearest_pixel
from psfcli.hotelling.observer import Observer, Statistic
from psfcli.hotelling.planet import Source
from psfcli.hotelling.removal import RawMaps, SourceFit, SourceRemover
from psfcli.hotelling.response import Prober
from psfcli.phrases import inflected
from psfcli.runtime.context import Context

_LEAST_COVERAGE = 0.25  # of the frames, for a position to be reported
_MOST_FLANK = 2  # times the S/N that a source's flank would have at its peak's error
_OWN_RESPONSE_DOWN_TO = 0.1  # of a source's peak; further out the smooth response takes over
_DRAWN_REACH = 1.5  # FWHM round a source, within which its Gaussian shows
_GLARE = 3  # FWHM round a bright source, that its own dips and peaks fill
_LEAST_SHOWN = 0.7  # of a source's flux, that a map without its fit must show
_STAGES = 4  # of a search, for its progress


class View(NamedTuple):
    """A statistic in full but for its residuals, their north-up mean (position,), and its maps."""

    statistic: Statistic
    north_up: Array
    maps: RawMaps


class FluxMaps(NamedTuple):
    """Each (y, x), in multiples of the PSF."""

    flux: Array
    error: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps:
    """`flux` and `error` are (y, x), in multiples of the PSF. Positions are the `region`'s pixels.

    removed, fits: the fitted sources, to put back in frames and to report.
    last: the statistic without them, in full.
    untouched, plain: the data with them in; and without whitening, or None if none is bright.
    response: (y, x), the share of a planet's flux that b/a shows.
    coverage: (position,), as the observer gives it.
    fwhm, peak_width: of a planet, in the mean channel; and the σ of its peak in these maps.
    """

    flux: Array
    error: Array
    removed: list[Source]
    fits: list[SourceFit]
    last: Statistic
    untouched: View
    plain: View | None
    response: Array
    coverage: Array
    region: Mask
    fwhm: float
    peak_width: float

    def within(self, region: Mask) -> "Maps":
        """As much of them as `remake_maps` needs, for a part (y, x) of their region."""
        kept = region[self.region]
        last = Statistic(self.last.signal[kept], self.last.weight[kept])
        return replace(self, region=region, coverage=self.coverage[kept], last=last)


def make_maps(
    observer: Observer, region: Mask, context: Context, *, inner: float, outer: float
) -> Maps:
    """Of the pixels `region` (y, x), which lie from radius `inner` to `outer`."""
    advance = context.counter("Searching", _STAGES)
    fwhm = observer.planet.fwhm * float(observer.frames.observation.stretch.mean())
    coverage = observer.coverage
    covered = coverage >= _LEAST_COVERAGE
    if uncovered := np.count_nonzero(~covered):
        warning = (
            f"{uncovered} pixel[|s] of the maps [has|have] data in under {_LEAST_COVERAGE:.0%} "
            "of the frames, and [is|are] NaN"
        )
        context.warn(inflected(uncovered, warning))
    remover = SourceRemover(observer, region, covered, context, fwhm=fwhm)
    plain = remover.fit_bright()
    advance(1)

    last = observer.measure([], in_full=True)
    assert last.residuals is not None
    untouched = View(
        last._replace(residuals=None), observer.north_up(last.residuals), remover.raw_maps(last)
    )
    prober = Prober(remover, observer.frames.observation.grid, inner=inner, outer=outer)
    rough = prober.roughly(untouched.maps)
    advance(1)

    last = remover.fit_clear(last, rough)
    advance(1)
    maps = remover.raw_maps(last)
    response = prober.in_full(maps, rough)
    prober.at_fits(maps, response)
    advance(1)
    flux, error = _flux_maps(remover, maps, response)
    if not np.isfinite(error).any():
        raise InputError(
            "a planet would leave no signal: "
            "the frames are too few or too alike, or the field rotates too little. "
            "Check --angles, lower --movement, or give --reference"
        )
    return Maps(
        flux=flux,
        error=error,
        removed=remover.sources(),
        fits=remover.fits,
        last=last,
        untouched=untouched,
        plain=View(*plain, remover.raw_maps(plain[0])) if plain else None,
        response=response,
        coverage=coverage,
        region=region,
        fwhm=fwhm,
        peak_width=remover.curvature**-0.5,
    )


def remake_maps(
    observer: Observer, earlier: Maps, injected: list[Source], context: Context
) -> FluxMaps:
    """For the same frames with faint sources `injected`. The `earlier` fits and response hold."""
    covered = earlier.coverage >= _LEAST_COVERAGE
    remover = SourceRemover(observer, earlier.region, covered, context, fwhm=earlier.fwhm)
    for fit in copy.deepcopy(earlier.fits):
        if nearest_pixel(earlier.region, fit.x, fit.y, outside=False):
            remover.fits.append(fit)
        else:
            remover.beyond.append(fit.source())
    response = earlier.response
    for fit in remover.fits:
        fit.restart(response)
    last = remover.fit_injected(injected, earlier.last, response)
    return _flux_maps(remover, remover.raw_maps(last), earlier.response)


def without_drawing(maps: Maps, failed: list[SourceFit]) -> tuple[Array, Array, Array]:
    """S/N, flux and error (y, x), which round the `failed` fits are those of the data as they are.

    Drawn as Gaussians, a streak or a flash would look like planets. The flux is NaN round a source
    too bright to show in full without its fit. Beside a bright source that passed, the data are
    all that source's, so a failed fit is only left out.
    """
    flux = maps.flux.copy()
    bright = [fit for fit in maps.fits if fit.bright and fit not in failed]
    reach = (_GLARE + _DRAWN_REACH) * maps.fwhm  # from which the data round a fit take in glare
    lobes = [
        fit for fit in failed if any(np.hypot(fit.x - it.x, fit.y - it.y) < reach for it in bright)
    ]
    for fit in lobes:
        flux -= _drawing(fit, maps.error, width=maps.peak_width)
    snr = ratio(flux, maps.error)
    y, x = np.mgrid[: snr.shape[0], : snr.shape[1]]
    for fit in (fit for fit in failed if fit not in lobes):
        distances = np.hypot(x - fit.x, y - fit.y)
        own = np.isfinite(snr) & (distances < _DRAWN_REACH * maps.fwhm)
        for other in maps.fits:
            own &= np.hypot(x - other.x, y - other.y) >= distances
        data = (maps.plain if fit.bright and maps.plain else maps.untouched).maps
        snr[own] = ratio(data.signal[own], data.noise[own], otherwise=0)
        shown = snr[own] * maps.error[own]
        flux[own] = shown if shown.max(initial=0) > _LEAST_SHOWN * fit.flux else np.nan
    return snr, flux, maps.error


def _flux_maps(remover: SourceRemover, maps: RawMaps, response: Array) -> FluxMaps:
    y, x = np.mgrid[: response.shape[0], : response.shape[1]]
    width = remover.curvature**-0.5
    gains = np.zeros((2, *response.shape))
    for fit in remover.fits:
        nearness = np.minimum(_shape(fit, response, width) / _OWN_RESPONSE_DOWN_TO, 1)
        gains += nearness * np.log(fit.gain), nearness
    response = response * np.exp(gains[0] / np.maximum(gains[1], 1))
    flux = maps.signal / response
    error = maps.noise / response
    # What a bright source leaves can swamp the weights at its core, where the fit alone speaks.
    reach = _GLARE * remover.fwhm
    cores = [np.hypot(x - fit.x, y - fit.y) < reach for fit in remover.fits if fit.bright]
    has_data = remover.as_image(remover.covered) * response > 0
    swamped = np.any(cores, axis=0) & np.isnan(flux) & has_data
    if swamped.any():
        flux[swamped] = 0
        error[swamped] = Interpolator(error, order=1).at(x[swamped], y[swamped], extrapolate=True)
    for fit in remover.fits:
        flux += _drawing(fit, error, width=width)
    return FluxMaps(flux, error)


def _drawing(fit: SourceFit, error: Array, *, width: float) -> Array:
    # Where the error falls steeply, its flank must not outshine it.
    own_error = Interpolator(error, order=1).at(fit.x, fit.y, extrapolate=True)
    quieter = ratio(error, own_error, otherwise=1)
    return fit.flux * _shape(fit, quieter, width) * np.minimum(_MOST_FLANK * quieter, 1)


def _shape(fit: SourceFit, like: Array, width: float) -> Array:
    """A plain Gaussian: the true response has side lobes that would pass for companions."""
    y, x = np.indices(like.shape)
    return np.exp(-((x - fit.x) ** 2 + (y - fit.y) ** 2) / (2 * width**2))
