"""Frames that share their statistics: their mean, their variance and what whitening leaves."""

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, Index, Mask, equal_rows, ratio
from psfcli.covariance.cross import CrossMoments, regression_gain
from psfcli.covariance.moments import Moments
from psfcli.detection.library import PixelLibrary
from psfcli.detection.model import TEMPLATE_REACH, Model
from psfcli.detection.samples import Samples
from psfcli.detection.whitening import PatchFilter, Statistics
from psfcli.geometry.references import LIBRARY
from psfcli.geometry.sky import total_rotation
from psfcli.runtime.context import Context

# Lengths in FWHM.
_BLOCK_PER_RADIUS = np.sqrt(np.pi) / 3  # 3 x 3 blocks have the area of a disc
_VARIANCE_BLUR = 0.25
_REWEIGHTING_BLUR = 0.7
_OWN_MEAN_ARC = 1.5  # a planet that moves this far does little to its own channel's mean image
_ENOUGH_FRAMES = 30  # with fewer, variances are smoothed more
_LARGEST_STORED_BLOCK = 8  # pixels; a stored covariance is inverted in full


class Group:
    """Frames that share their statistics: `rows` of the samples, science frames first."""

    def __init__(
        self, samples: Samples, model: Model, rows: Index, radii: tuple[float, float]
    ) -> None:
        self.rows, self._samples, self._model = rows, samples, model
        exposure, channel = samples.exposure[rows], samples.channel[rows]
        self._science = int(np.count_nonzero(exposure != LIBRARY))
        self._live: Array = samples.known[rows].sum(axis=(1, 2)) > 0
        library_only = model.rule.modes == {"rdi"} and not model.library
        self._learnt = slice(self._science if library_only else 0, None)
        self._width = model.fwhm * (samples.observation.stretch * samples.zoom)[channel].max()
        self.usable: Array = samples.known[rows[self._learnt]].sum(axis=0) > 0
        self._alike = equal_rows(np.column_stack([exposure == LIBRARY, channel]))
        arc = samples.grid.radii() * np.radians(total_rotation(samples.observation.angles))
        self._own_mean = ("adi" in model.rule.modes) & (arc >= _OWN_MEAN_ARC * self._width)

        sides = {
            max(1, round(_BLOCK_PER_RADIUS * radius * self._width)) for radius in model.patch_radii
        }
        statistics = self._statistics()
        if model.library:
            self._stored = _Stored(model.library, samples, model.telemetry)
            self.usable &= self._stored.places >= 0
            statistics = Statistics(model.library.moments.count, stored=self._stored.correlation)
            sides = {min(side, _LARGEST_STORED_BLOCK) for side in sides}
        distance, zoom = samples.grid.radii(), samples.zoom[channel]
        reach = TEMPLATE_REACH * self._width
        wanted = (
            self.usable & (distance > radii[0] - reach) & (distance < radii[1] * zoom.max() + reach)
        )
        self._filters = [
            PatchFilter(self.usable, wanted, side, statistics) for side in sorted(sides)
        ]

    def _statistics(self) -> Statistics:
        count, rule = int(self._live[self._learnt].sum()), self._model.rule
        if self._learnt.start:
            return Statistics(count, library=self._learnt)
        if not (rule.movement or rule.exclusion_angle):
            return Statistics(count)
        rows, zoom = self._samples.rows(self.rows), self._samples.zoom.mean()
        everyone = np.arange(len(self.rows))

        def allowed(radius: float) -> Mask:
            return rule.allowed(rows, everyone, radius / zoom) & (everyone < self._science)[:, None]

        return Statistics(count, allowed=allowed)

    def _smoothed(self, variance: Array, blur: float, count: int) -> Array:
        sigma = blur * self._width * max(1, np.sqrt(_ENOUGH_FRAMES / max(count, 1)))
        total, share = ndimage.gaussian_filter(
            np.array([variance * self.usable, self.usable]), sigma, axes=(1, 2)
        )
        return ratio(total, share, 0) * self.usable

    def _centred(self, frames: Array) -> Array:
        """Less the mean image, and what the telemetry predicts."""
        live, model = self._live[:, None, None], self._model

        def mean(rows: Index | slice) -> Array:
            return (frames[rows] * live[rows]).sum(axis=0, dtype=np.float64) / max(
                1, self._live[rows].sum()
            )

        common = self._stored.mean if model.library else mean(self._learnt)
        centred = np.empty_like(frames)
        for rows in self._alike:
            own = self._own_mean & (self._live[rows].sum() > 1)
            centred[rows] = (
                frames[rows] - np.where(own, mean(rows), common).astype(np.float32)
            ) * live[rows]
            exposures = self._samples.exposure[self.rows[rows]]
            if model.telemetry is not None and exposures[0] != LIBRARY and self._live[rows].any():
                rows, series = rows[self._live[rows]], model.telemetry[exposures[self._live[rows]]]
                if model.library and model.library.telemetry:
                    centred[rows] -= self._stored.predicted(series, own)
                else:
                    cross = CrossMoments.of(centred[rows].reshape(len(rows), -1), series)
                    gain = regression_gain(cross, Moments.of(series))
                    centred[rows] -= ((series - cross.mean_y) @ gain.T).reshape(-1, *own.shape)
        return centred

    def unweighted(self, frames: Array) -> tuple[Array, Array]:
        return self._centred(frames[self.rows])[: self._science], self.usable * 1.0

    def residuals(self, frames: Array, context: Context) -> tuple[Array, Array]:
        """What the patches leave of the science frames, and its inverse variance by pixel."""
        with context.stage("centring"):
            centred = self._centred(frames[self.rows])
            count = int(self._live[self._learnt].sum())
            if self._model.library:
                variance = self._stored.variance * self.usable
            else:
                power = np.einsum("nyx,nyx->yx", *[centred[self._learnt]] * 2, dtype=np.float64)
                variance = self._smoothed(power / max(count, 1), _VARIANCE_BLUR, count)
                variance = (
                    variance if variance.any() else self.usable * 1.0
                )  # a lone reference frame
            spread = np.sqrt(variance)
            centred *= ratio(self.usable, spread, 0).astype(np.float32)
        whitened = sum(
            context.pool.map(
                lambda each: each.apply(centred, context)[: self._science], self._filters
            )
        )
        with context.stage("centring"):
            left = np.asarray(whitened) * (spread / len(self._filters)).astype(np.float32)
            count = int(self._live[: self._science].sum())
            power = np.einsum("nyx,nyx->yx", left, left, dtype=np.float64) / max(count, 1)
            relative = self._smoothed(ratio(power, variance, 0), _REWEIGHTING_BLUR, count)
        return left, ratio(self.usable, variance * relative, 0)


class _Stored:
    """A library's statistics on the grid, conditioned on the telemetry if both have it."""

    def __init__(self, library: PixelLibrary, samples: Samples, telemetry: Array | None) -> None:
        self.places = library.places_on(samples.grid)
        self._moments, size = library.moments, len(library.pixels)
        self._series = library.moments.select(
            np.arange(size, size if telemetry is None else library.moments.size)
        )
        self._cross = library.moments.scatter[:size, size : size + self._series.size]
        self._gain = (
            regression_gain(self._cross, self._series) if self._series.size else self._cross
        )
        spread = library.moments.scatter.diagonal()[:size] - (self._gain * self._cross).sum(axis=1)
        self._scale = ratio(np.ones(size), np.sqrt(spread.clip(0)), 0)
        self._unit = samples.gain[0]  # the same for all frames of one star and channel
        self.mean = library.moments.mean[self.places] / self._unit
        self.variance = spread.clip(0)[self.places] / (library.moments.count - 1) / self._unit**2

    def correlation(self, pixels: Index) -> Array:
        places = self.places.ravel()[pixels].clip(0)
        scatter = self._moments.select(places).scatter - self._gain[places] @ self._cross[places].T
        return scatter * np.outer(self._scale[places], self._scale[places])

    def predicted(self, series: Array, own_mean: Mask) -> Array:
        """The telemetry's effect on frames that have lost their own mean, or else the library's."""
        gain = self._gain[self.places] / self._unit
        shift = np.where(own_mean, 0, gain @ (series.mean(axis=0) - self._series.mean))
        return np.moveaxis(gain @ (series - series.mean(axis=0)).T, -1, 0) + shift
