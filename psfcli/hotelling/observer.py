"""The Hotelling statistic (Barrett et al. 2006; Savransky 2015, section 2.5).

For a frame t less the mean image, a planet ŝ of flux 1 and the covariance S′ between pixels, it is
(S′⁻¹ŝ)ᵀt. A planet moves through the frames, so for each position in the sky we add up

    the signal b = Σ ŝᵀS′⁻¹t    and its weight a = Σ ŝᵀS′⁻¹ŝ.

If S′ were known exactly, b/a would be the planet's flux and 1/√a its error. The steps, of
which the first three are in training.py:

1. `training_sets`: the frames that share a mean and a covariance.
2. `TrainingSet.without_mean`: t, each frame less the mean image.
3. `TrainingSet.whitened`: S′⁻¹t. There are far fewer frames than pixels, so S′ is estimated in
   small `patches` and shrunk towards its diagonal, as `backend.whitening` defines.
4. `MatchedFilter`: ŝ.
5. `Observer.measure`: b and a, summed along each position's track by `backend.tracks`.
6. `normalised`: b/a and its noise. The response to a true planet is measured in `response`.
"""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, Index, Mask, ratio
from psfcli.backend.tracks import sum_along_tracks
from psfcli.detection.snr import ring_spread
from psfcli.detection.time_bins import time_bin_numbers
from psfcli.geometry.sampling import sample_map
from psfcli.hotelling.frames import GriddedFrames
from psfcli.hotelling.planet import PlanetModel, Source
from psfcli.hotelling.training import SpeckleModel, TrainingSet, WeightedResiduals, training_sets
from psfcli.psf.stamps import Stamp
from psfcli.runtime.context import Context
from psfcli.runtime.device import numpy_for, placed_with, to_host
from psfcli.runtime.parallel import pipeline, threads_for

_TEMPLATE_REACH = 2.5  # FWHM; takes in the PSF's first bright ring
# What patches leave is still correlated over a resolution element or two. So the matched filter
# gives up this share of the template's blur, whose σ is in FWHM.
_BACKGROUND_SHARE = 0.8
_BACKGROUND_BLUR = 0.4
_NEGLECTED_POWER = 2e-4  # of the matched filter, off a track: an error of 1.4% of the noise
# Bounds on a peak's height half a pixel from its top, which keep its width finite and positive.
_STEEPEST_FALL = 0.3
_GENTLEST_FALL = 0.9999


class Statistic(NamedTuple):
    """b and a at every position, or 0 where they were not asked for; the rest if `in_full`.

    residuals: (science frame, y, x), what the speckle model leaves.
    by_time_bin: (2, time bin, position), the parts of b and a.
    """

    signal: Array
    weight: Array
    residuals: Array | None = None
    by_time_bin: Array | None = None


class MatchedFilter:
    """For a planet that is `flux` times a stamp, in frames rescaled by `zoom`, where it is `fwhm`.

    `kernel` is square and of odd size. Beyond its `reach`, in pixels, it counts for almost nothing.
    `splines` (2, y, x) are the coefficients of the filters that give b and a.
    """

    def __init__(self, stamp: Stamp, *, flux: float, fwhm: float, zoom: float) -> None:
        half = int(np.ceil(_TEMPLATE_REACH * fwhm))
        dy, dx = np.mgrid[-half : half + 1, -half : half + 1]
        self._template = stamp.at(dx / zoom, dy / zoom) * np.float32(flux)
        blur = ndimage.gaussian_filter(self._template, _BACKGROUND_BLUR * fwhm, mode="constant")
        self.kernel = self._template - _BACKGROUND_SHARE * blur
        both = (self.kernel, np.maximum(self._template * self.kernel, 0))
        self.splines = np.array([ndimage.spline_filter(each, mode="mirror") for each in both])
        rings = np.hypot(dx, dy).round().astype(int).ravel()
        power = np.bincount(rings, weights=self.kernel.ravel().astype(np.float64) ** 2).cumsum()
        self.reach = float(np.searchsorted(power, (1 - _NEGLECTED_POWER) * power[-1]))

    def peak(self, dx: Array, dy: Array) -> Array:
        """Its answer to a lone planet, at these offsets (n,) in pixels."""
        image = ndimage.correlate(self._template, self.kernel, mode="constant")
        middle = len(image) // 2
        return np.nan_to_num(sample_map(image, middle + dx, middle + dy))


class Observer:
    """Measures the statistic at north-up offsets `dx` and `dy`, with sources added at will."""

    def __init__(
        self,
        frames: GriddedFrames,
        planet: PlanetModel,
        speckles: SpeckleModel,
        context: Context,
        *,
        dx: Array,
        dy: Array,
    ) -> None:
        self.frames = frames
        self.planet = planet
        self._context = context
        self._planted: list[tuple[Sequence[Source], PlanetModel]] = []
        self._points = np.array([dx, dy])
        observation = frames.observation
        self.time_bin_of_exposure = time_bin_numbers(observation.exposures, observation.grid)
        self._sets = [
            TrainingSet(frames, members, speckles, fwhm=planet.fwhm)
            for members in training_sets(frames, speckles.rule.modes)
        ]
        # Templates and frames are both of order 1, so that their squares stay in float32's range.
        self._template_unit = float(np.max(np.abs(planet.heights)))
        fluxes = planet.spectrum / self._template_unit
        self._filters = [
            MatchedFilter(stamp, flux=flux, fwhm=planet.fwhm * stretch * zoom, zoom=zoom)
            for stamp, flux, stretch, zoom in zip(
                planet.stamps, fluxes, observation.stretch, frames.zoom
            )
        ]
        margin = max(len(each.kernel) for each in self._filters) / 2
        separations = np.hypot(dx, dy)
        radii = frames.grid.radii()
        self._field = radii > separations.min() - margin
        self._field &= radii < separations.max() * frames.zoom.max() + margin

    def with_planets(self, sources: Sequence[Source], model: PlanetModel) -> "Observer":
        """One whose frames seem to hold these too. They are neither copied nor gridded again."""
        planted = copy.copy(self)
        planted._planted = [(sources, model)]
        return planted

    def measure(
        self,
        sources: Sequence[Source],
        *,
        at: Mask | None = None,
        whiten: bool = True,
        in_full: bool = False,
    ) -> Statistic:
        """The statistic with `sources` added to the frames, everywhere or `at` some positions.

        Only the patches on those positions' tracks are whitened. Unless we `whiten`, only the mean
        image is taken off: that is shallow, but linear.
        """
        exposures = self.frames.exposure[: self.frames.science]
        parts = self.time_bin_of_exposure[exposures] if in_full else np.zeros_like(exposures)
        sums, residuals = self._sums(sources, parts, at=at, whiten=whiten, with_residuals=in_full)
        signal, weight = np.zeros(self._points.shape)
        chosen = slice(None) if at is None else at
        signal[chosen], weight[chosen] = sums.sum(axis=1)
        return Statistic(signal, weight.clip(0), residuals, sums if in_full else None)

    def by_channel(self, sources: Sequence[Source], *, at: Mask) -> Array:
        """b and a (2, wavelength, position), likewise."""
        frames = self.frames
        sums = np.zeros((2, len(frames.zoom), len(at)))
        channels = frames.channel[: frames.science]
        sums[..., at], _ = self._sums(sources, channels, at=at, whiten=True, with_residuals=False)
        sums[1] = sums[1].clip(0)
        return sums

    def _sums(
        self,
        sources: Sequence[Source],
        parts: Index,
        *,
        at: Mask | None,
        whiten: bool,
        with_residuals: bool,
    ) -> tuple[Array, Array | None]:
        """b and a (2, part, chosen position), by the science frames' `parts`; and any residuals."""
        context = self._context
        frames = self.frames
        points = self._points if at is None else self._points.compress(at, axis=1)
        wanted = self._field if at is None else self._under_tracks(points)
        points = placed_with(points, frames.values)
        kept = None
        if with_residuals and len(self._sets) > 1:
            kept = context.workspace.empty((frames.science, *frames.grid.shape))
        sums = numpy_for(frames.values).zeros((2, int(parts.max()) + 1, points.shape[1]))

        def add(totals: tuple[Index, Array]) -> None:
            for part, total in zip(totals[0].tolist(), totals[1]):
                sums[:, part] += total

        for training in self._sets:
            values = frames.with_sources(
                training.members, [*self._planted, (sources, self.planet)], context
            )
            if whiten:
                residuals = training.whitened(values, wanted, context)
            else:
                residuals = training.without_mean(values, context)
            residuals = residuals._replace(weights=placed_with(residuals.weights, values))
            del values
            add_up = functools.partial(
                self._along_tracks, training.science, residuals, parts, points
            )
            pipeline(frames.batches(training.science), add_up, add, most=threads_for(frames.values))
            if with_residuals and len(self._sets) == 1:
                kept = residuals.frames
            elif kept is not None:
                for place, number in enumerate(training.science):
                    kept[number] = to_host(residuals.frames[place])
            del residuals, add_up  # their memory is needed for the next set
        if kept is not None:
            largest = max(len(training.members) for training in self._sets) * kept[0].nbytes
            kept = context.workspace.spilled(kept, leaving=2 * largest)
        return to_host(sums), kept

    def _along_tracks(
        self,
        science: Index,
        residuals: WeightedResiduals,
        parts: Index,
        points: Array,
        batch: Index,
    ) -> tuple[Index, Array]:
        """The parts in a `batch` of one channel's `science`, and their b and a (part, 2, point)."""
        frames = self.frames
        numbers = science[batch]
        present, own_parts = np.unique(parts[numbers], return_inverse=True)
        with self._context.stage("filtering"):
            return present, sum_along_tracks(
                residuals.frames[:],  # so that a scratch file gives back its pages
                batch,
                weights=residuals.weights,
                known=frames.placed_known[:],
                gaps=frames.gaps[numbers],
                filters=self._filters[frames.channel[numbers[0]]].splines,
                matrices=frames.sky_to_grid[numbers],
                scales=self._template_unit / frames.unit[numbers],
                parts=own_parts,
                points=points,
            )

    def _under_tracks(self, points: Array) -> Mask:
        """(y, x): the pixels that the matched filter reads, for north-up offsets (2, n)."""
        reach = max(each.reach for each in self._filters)
        return self._field & self.frames.near_tracks(points, reach=reach)

    def share_of_field(self, at: Mask) -> float:
        """The share of the pixels that must be whitened for some positions (position,)."""
        on_tracks = self._under_tracks(self._points[:, at])
        return np.count_nonzero(on_tracks | on_tracks[::-1, ::-1]) / self._field.sum()

    def north_up(self, residuals: Array) -> Array:
        """At every position, the mean of residuals (science frame, y, x) in the frames' units."""
        frames = self.frames
        total = frames.derotated_sum(residuals, self._points, self._context)
        return ratio(total, self.coverage * frames.has_data[: frames.science].sum())

    @functools.cached_property
    def coverage(self) -> Array:
        """At every position, the share of the science frames with data under a planet there."""
        return self.frames.coverage(self._points, [(it.science, it.usable) for it in self._sets])

    def curvature(self) -> float:
        """1/σ² of the Gaussian that has the shape of a lone source's peak in the maps."""
        half_pixels = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / 2
        peaks = [
            it.peak(*(half_pixels * zoom)) for it, zoom in zip(self._filters, self.frames.zoom)
        ]
        heights = np.array(peaks, np.float64).sum(axis=0)
        fall = heights[1:].mean() / heights[0]
        # Half a pixel from its top, a Gaussian has fallen by exp(-1 / 8σ²).
        return float(-8 * np.log(np.clip(fall, _STEEPEST_FALL, _GENTLEST_FALL)))


def normalised(
    signal: Array, weight: Array, radii: Array, *, fwhm: float, spread: Array | None = None
) -> tuple[Array, Array, Array]:
    """b/a, its noise, and the `spread` of b/√a; each (position,), and NaN where a is 0.

    With S′ known the spread would be 1. It is only estimated, so unless the spread is given it is
    measured round the rings, at the positions' `radii`.
    """
    if spread is None:
        spread = ring_spread(ratio(signal, np.sqrt(weight)), radii, fwhm)
    return ratio(signal, weight), ratio(spread, np.sqrt(weight)), spread
