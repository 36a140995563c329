"""Thin cloud, as a companion shows it.

The star's halo alone cannot tell thin cloud from speckles that brighten and fade together. But only
cloud takes a companion's flux along. So that flux, exposure by exposure, says what share of the
halo's variance may be cloud.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Index, evenly_chosen, finite_mean
from psfcli.doubts import Doubt, total_error
from psfcli.fitting.sources import PointSource
from psfcli.fitting.variability import window_pixels
from psfcli.observation import Observation
from psfcli.preparation.median_frame import MedianFrame
from psfcli.preparation.selection import CLEAREST, has_pattern, judged_channels
from psfcli.runtime.parallel import side_by_side

_MOST_EXPOSURES = 100
_FEWEST_EXPOSURES = 6
_ELSEWHERE = np.exp(1j * np.radians(np.linspace(30, 330, 13)))  # round the ring
_CLOUDY = 0.5  # of sequences whose halo varies, before the companion is looked at
# The cloud's RMS over the halo's. After a clear sky, all are as likely.
_DEPTHS = np.linspace(0, 0.99, 34)
# The clearest exposures have cloud too, and the fit gives slow changes little weight. So simulated
# cloud takes this many times the flux that its depth and the halo imply.
_HIDDEN = 1.4
# The RMS by which a source may vary for other reasons, and how likely each is.
_OWN_CHANGES = np.array([0.01, 0.02, 0.04, 0.08, 0.16])
_OWN_CHANCES = np.array([0.8, 0.05, 0.05, 0.05, 0.05])
_SHRINKAGE = 3  # times the covariance's median eigenvalue, which is added to all
_MATTERS = 0.005  # of a flux
_CAUSE = "the halo's brightness varies, and a companion's may follow it, as in thin cloud"


class _Evidence(NamedTuple):
    """The `likelihood` of each of the depths, from exposures whose fluxes have some `noise`.

    `excess` is the share by which the halo of the clearest exposures outshines the mean.
    """

    likelihood: Array
    noise: float
    excess: float

    def mean_square_loss(self) -> float:
        weights = self.likelihood * np.where(_DEPTHS, _CLOUDY / (len(_DEPTHS) - 1), 1 - _CLOUDY)
        return float(np.average((_HIDDEN * self.excess * _DEPTHS) ** 2, weights=weights))


class _Track(NamedTuple):
    """The `data` and the sources' `model` (exposure, pixel), round a place that turns with the sky.

    The `template` (exposure, n) is the PSF in each exposure's window, whose `pixels` are those.
    """

    data: Array
    model: Array
    pixels: Index
    template: Array

    def matched(self, weights: Array) -> Array:
        """(exposure,): the PSF's in what the sources leave, with `weights` between exposures."""
        windows = np.take_along_axis(weights @ (self.data - self.model), self.pixels, axis=1)
        return (windows * self.template).sum(axis=1)

    def response(self, weights: Array) -> Array:
        """(exposure, other): what the sources of each other exposure add to `matched`."""
        return weights * np.einsum("oen,en->eo", self.model[:, self.pixels], self.template)


def cloud_doubts(
    observation: Observation, sources: Sequence[PointSource], *, widths: Array, noise: float
) -> list[Doubt]:
    """The share of every flux that thin cloud may have taken, beyond what is already doubted.

    The first of the steady fitted `sources` is examined. A loss that is within its flux's relative
    error, `noise`, is not worth a doubt. `widths` (wavelength,) are the FWHM.
    """
    least = max(noise, _MATTERS)
    evidence = []
    for channel in judged_channels(observation.channels):
        fwhm = float(widths[channel])
        numbers, halo = _halo(observation, channel, sources[0].fluxes[:, channel] > 0, fwhm=fwhm)
        if len(numbers) < _FEWEST_EXPOSURES:
            continue
        excess = float(np.quantile(halo, 1 - CLEAREST / 2))
        if excess > least:
            fit = _light_curve(observation, sources, numbers=numbers, channel=channel, fwhm=fwhm)
            evidence += [_Evidence(*_likelihood(*fit, halo), excess)] if fit else []
    if not evidence:
        return []
    known = total_error([each for each in observation.doubts if "cloud" in each.cause], "flux") or 0
    variance = min(evidence, key=lambda each: each.noise).mean_square_loss() - known**2
    return [Doubt("flux", float(np.sqrt(variance)), _CAUSE)] if variance > least**2 else []


def _likelihood(matched: Array, response: Array, halo: Array) -> tuple[Array, float]:
    """Of each depth, given the `matched` flux and the `halo` (exposure,); and the flux's noise.

    Cloud that has a share s of the halo's variance follows the halo with a slope of s, and scatters
    about that with s(1 - s) of the variance. The noise is 1, and the mean flux is free.
    """
    steady = response.sum(axis=1)
    basis = np.linalg.svd(steady[:, None])[0][:, 1:]
    axes, gains, _ = np.linalg.svd(basis.T @ response, full_matrices=False)
    measured, expected = np.array([matched, response @ halo]) @ basis @ axes
    shares = _DEPTHS[:, None] ** 2
    changes = shares * (1 - shares) * halo.var() + _OWN_CHANGES[:, None, None] ** 2
    variances = 1 + gains**2 * changes
    chi_squared = ((measured - shares * expected) ** 2 / variances + np.log(variances)).sum(axis=2)
    return _OWN_CHANCES @ np.exp((chi_squared.min() - chi_squared) / 2), 1 / float(np.median(gains))


def _halo(
    observation: Observation, channel: int, lit: Array, *, fwhm: float
) -> tuple[Index, Array]:
    """Some `lit` exposures, and their halo's brightness over its mean, less 1. None without one."""
    frames = observation.cube[:, channel]
    stars = np.broadcast_to(observation.center, (len(frames), 2))
    numbers = np.flatnonzero(lit)
    if len(numbers) >= _FEWEST_EXPOSURES:
        fit = MedianFrame(frames, stars, numbers, fwhm=fwhm).compare(frames, stars)
        numbers = np.flatnonzero(lit & (fit.halo > 0))
        if len(numbers) and has_pattern(fit, lit):
            numbers = numbers[evenly_chosen(len(numbers), most=_MOST_EXPOSURES)]
            return numbers, fit.halo[numbers] / fit.halo[numbers].mean() - 1
    return numbers[:0], np.empty(0)


def _light_curve(
    observation: Observation,
    sources: Sequence[PointSource],
    *,
    numbers: Index,
    channel: int,
    fwhm: float,
) -> tuple[Array, Array] | None:
    """A `_Track`'s matched flux and response at the first source, in units of their noise.

    The exposures are weighted by the covariance that the ring's speckles have between them. Other
    places on the ring show the noise. None if the field does not turn.
    """
    grid, angles = observation.grid, observation.angles[numbers]
    tracks = [grid.follow(each.place, angles) for each in sources]

    def cut_out(place: complex) -> _Track:
        x, y = grid.follow(place, angles)
        rows, columns, inside = window_pixels(x, y, fwhm=fwhm, shape=grid.shape)
        template = sources[0].stamps[channel].at(columns - x[:, None], rows - y[:, None])
        template = (template - template.mean(axis=1, keepdims=True)) * inside
        pixels, places = np.unique(rows * grid.shape[1] + columns, return_inverse=True)
        row, column = np.divmod(pixels, grid.shape[1])
        data = np.array([observation.cube[number, channel, row, column] for number in numbers])
        model = np.zeros(data.shape)
        for source, (track_x, track_y) in zip(sources, tracks):
            shape = source.stamps[channel].at(column - track_x[:, None], row - track_y[:, None])
            model += source.fluxes[numbers, channel, None] * shape
        data = model + np.nan_to_num(data - model - finite_mean(data - model, axis=0))
        return _Track(data, model, places.reshape(rows.shape), template)

    ring = side_by_side(cut_out, sources[0].place * np.append(1, _ELSEWHERE))
    speckles = np.hstack([each.data - each.model for each in ring[1:]])
    covariance = speckles @ speckles.T
    floor = _SHRINKAGE * np.median(np.linalg.eigvalsh(covariance))
    weights = np.linalg.pinv(covariance + floor * np.eye(len(numbers)), hermitian=True)
    weights -= weights.mean(axis=1, keepdims=True)  # what all exposures share is starlight
    own, *others = (each.matched(weights) for each in ring)
    response = ring[0].response(weights)
    noise = np.sqrt(np.mean(np.square(others)))
    if not (noise > 0 and response.trace() > 0):
        return None
    return own / noise, response / noise
