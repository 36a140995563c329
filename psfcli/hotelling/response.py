"""The response: the share of a planet's flux that b/a shows, measured by injecting faint probes.

With radius it changes fastest near the star and at the outer edge. Round a ring it changes by
sectors: a wind halo, a spike or a disc can make it several times lower. A patch holds its own
mirror image, so opposite sectors are alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psfcli.arrays import SIGMA_PER_MAD, Array, ratio
from psfcli.geometry.sampling import Interpolator, nearest_pixel, sample_map
from psfcli.geometry.sky import GOLDEN_ANGLE, Grid, sky_offset
from psfcli.hotelling.planet import Source
from psfcli.hotelling.removal import FIRST_RESPONSE, RawMaps, SourceRemover

_ROUGHLY_PROBED = 7  # FWHM from the first probe; further out the response changes slowly
_ROUGH_PROBES = 3
_PASSES = 3  # take the rings in turn, so that the probes of one hardly disturb each other
_INSIDE = 0.75  # pixels from the field's edges to the last rings
_LEAST_STEP = 0.4  # FWHM between rings at those edges
_WIDENING = 0.05  # of the distance from the nearer edge, which is added to that
_ON_RING = 3  # probes; with their mirror images they are 60° apart
_ALONE_WITHIN = 2.5  # FWHM from the star, where so many would raise each other by a tenth
_LEAST_RESPONSE = 1e-7  # less is rounding error
_SECTOR_WIDTH = 12  # degrees, the σ over which the departures from the rings' levels are alike
_SECTOR_LENGTH = 0.35  # likewise in log radius
_OWN_VARIANCE = 0.4  # of a place, over that of the sectors
_SECTORS = np.linspace(0, 180, 61)  # the position angles at which they are worked out
_ROUNDS = 3  # of fitting the rings and the sectors in turn
_OUTLYING = 5  # times the probes' scatter, at which one counts half
_LEAST_SCATTER = 0.05
_RCOND = 1e-2  # drops the slope where the probes are all at one radius
_PLAINLY_REAL = 7  # S/N before a fit; what so bright a source leaves would mislead a probe
_MOST_GAIN = 4  # factor between the response at a source and the smooth one; more is a failure


class _Probes(NamedTuple):
    """The places (n,) of faint sources that are injected together."""

    separations: Array
    position_angles: Array


class Prober:
    """Measures the response (y, x) from radius `inner` to `outer`, for the `remover`'s frames."""

    def __init__(self, remover: SourceRemover, grid: Grid, *, inner: float, outer: float) -> None:
        self._remover = remover
        self._grid = grid
        self._fwhm = remover.fwhm
        self._inner = inner
        self._outer = outer

    def roughly(self, maps: RawMaps) -> Array:
        """By a few probes near the star. The `maps` are of the frames as they are."""
        return self._measured([self._rough_probes()], maps, [], assumed=FIRST_RESPONSE)

    def in_full(self, maps: RawMaps, rough: Array) -> Array:
        """At every radius. The `maps` are without the fitted sources."""
        return self._measured(self._passes(), maps, self._remover.negatives(), assumed=rough)

    def at_fits(self, maps: RawMaps, response: Array) -> None:
        """Give each weak fit its `gain`. The `maps` are without them, and the `response` is smooth.

        Where a place answers weakly, it takes a large flux to level a peak of noise. Over the
        usual error, that would be a planet.
        """
        fits = [
            fit for fit in self._remover.fits if not fit.bright and fit.first_snr < _PLAINLY_REAL
        ]
        if not fits:
            return
        x, y = np.transpose([(fit.x, fit.y) for fit in fits])
        one_sigma = maps.noise / response
        probes = _Probes(*self._grid.polar(x, y))
        shares = self._shares(probes, maps, self._remover.negatives(), one_sigma)
        gains = ratio(shares, sample_map(response, x, y, order=1), otherwise=1)
        for fit, gain in zip(fits, gains.clip(1 / _MOST_GAIN, _MOST_GAIN)):
            fit.gain = float(gain)

    def _rough_probes(self) -> _Probes:
        nearest, farthest = self._within_edges(self._fwhm / 2)
        farthest = min(farthest, nearest + _ROUGHLY_PROBED * self._fwhm)
        radii = np.geomspace(nearest, farthest, _ROUGH_PROBES)
        radii = radii[np.diff(radii, prepend=-np.inf) > self._fwhm]
        angles = GOLDEN_ANGLE * np.arange(len(radii))
        # A source disturbs its own track and the mirror image of that, so probes go across the two.
        for source in sorted(self._remover.sources(), key=lambda source: source.flux):
            its_ring = np.abs(radii - np.hypot(source.dx, source.dy)).argmin()
            angles[its_ring] = np.degrees(np.arctan2(-source.dx, source.dy)) + 90
        return _Probes(radii, angles)

    def _passes(self) -> list[_Probes]:
        radii = self._rings()
        counts = np.where(radii < _ALONE_WITHIN * self._fwhm, 1, _ON_RING)
        rings, places = np.nonzero(np.arange(_ON_RING) < counts[:, None])
        angles = GOLDEN_ANGLE * rings + 360 * places / _ON_RING
        passes = (rings % _PASSES == number for number in range(_PASSES))
        return [_Probes(radii[rings[own]], angles[own]) for own in passes]

    def _rings(self) -> Array:
        """Their radii, about one `_step` apart, and at least one for each pass."""
        radii = np.linspace(*self._within_edges(_INSIDE), 1000)
        steps = np.cumsum(np.diff(radii, prepend=radii[0]) / self._step(radii))
        count = max(_PASSES, round(steps[-1]) + 1)
        return np.interp(np.linspace(0, steps[-1], count), steps, radii)

    def _step(self, radii: Array) -> Array:
        """The distance over which the response is taken to be smooth."""
        from_edge = np.minimum(radii - self._inner, self._outer - radii)
        return _LEAST_STEP * self._fwhm + _WIDENING * from_edge

    def _within_edges(self, margin: float) -> tuple[float, float]:
        middle = (self._inner + self._outer) / 2
        return min(self._inner + margin, middle), max(self._outer - margin, middle)

    def _measured(
        self, passes: list[_Probes], maps: RawMaps, added: list[Source], *, assumed: Array | float
    ) -> Array:
        """With probes that would reach S/N 1 under the `assumed` response; NaN if none shows."""
        one_sigma = maps.noise / assumed
        shares = np.concatenate([self._shares(probes, maps, added, one_sigma) for probes in passes])
        showed = shares > _LEAST_RESPONSE
        if not showed.any():
            return np.full(self._grid.shape, np.nan)
        probes = _Probes(*np.hstack(passes)[:, showed])
        rings, table = _smoothed(probes, np.log(shares[showed]), self._step(probes.separations))
        y, x = np.indices(self._grid.shape)
        radii, angles = self._grid.polar(x, y)
        rows = np.interp(np.log(radii.clip(rings[0])), np.log(rings), np.arange(len(rings)))
        columns = angles % 180 / _SECTORS[1]
        return np.exp(ndimage.map_coordinates(table, [rows, columns], order=1, mode="nearest"))

    def _shares(
        self, probes: _Probes, maps: RawMaps, added: list[Source], one_sigma: Array
    ) -> Array:
        """Of the `probes`' fluxes. The `maps` are of the frames with the sources `added`."""
        x, y = self._grid.sky_pixel(*probes)
        fluxes = np.nan_to_num(nearest_pixel(one_sigma, x, y))
        sources = [Source(*each) for each in zip(*sky_offset(*probes), fluxes)]
        shown = self._remover.signal_with(added + sources, self._remover.near(x, y))
        change = Interpolator(shown - maps.signal).at(x, y, extrapolate=True)
        return ratio(change, fluxes, otherwise=0)


def _smoothed(probes: _Probes, values: Array, reach: Array) -> tuple[Array, Array]:
    """The probes' distinct radii, and the `values` (n,) smoothed on those: (ring, sector).

    A ring's level is that of a straight line in log radius, under a Gaussian whose σ is the `reach`
    (n,) there. What the levels leave is kriged.
    """
    radii, angles = probes
    rings, first, ring_of = np.unique(radii, return_index=True, return_inverse=True)
    middles, reach = rings[:, None], reach[first, None]
    nearness = np.exp(-0.5 * ((radii - middles) / reach) ** 2)
    offsets = np.log(radii / middles)
    design = np.stack([np.ones_like(offsets), offsets * middles / reach], axis=-1)
    alike_in_radius = np.exp(-0.5 * (offsets / _SECTOR_LENGTH) ** 2)
    covariance = alike_in_radius[ring_of] * _alike_in_angle(angles, angles)
    trust = np.ones(len(values))
    departures = np.zeros(len(values))
    for _ in range(_ROUNDS):
        roots = np.sqrt(nearness * trust)
        lines = np.linalg.pinv(design * roots[..., None], rcond=_RCOND)
        levels = (lines[:, 0] * roots) @ (values - departures)
        left = values - levels[ring_of]
        weights = np.linalg.solve(covariance + np.diag(_OWN_VARIANCE / trust), left)
        departures = covariance @ weights
        misses = np.abs(left - departures)
        scatter = max(SIGMA_PER_MAD * np.median(misses), _LEAST_SCATTER)
        trust = 1 / (1 + (misses / (_OUTLYING * scatter)) ** 2)
    return rings, levels[:, None] + alike_in_radius * weights @ _alike_in_angle(angles, _SECTORS)


def _alike_in_angle(first: Array, second: Array) -> Array:
    """(first, second): 1 for the same or opposite position angles."""
    apart = np.sin(np.radians(first[:, None] - second)) / np.radians(_SECTOR_WIDTH)
    return np.exp(-0.5 * apart**2)
