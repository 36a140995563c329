"""The Hotelling statistic: b = Σ hᵀC⁻¹(x - mean) and its weight a, along each sky position's
track.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from psfcli.arrays import Array, Index, Mask, equal_rows, pieces, ratio
from psfcli.covariance.cross import CrossMoments, regression_gain
from psfcli.covariance.moments import Moments
from psfcli.detection.library import PixelLibrary
from psfcli.detection.samples import Samples
from psfcli.detection.whitening import PatchFilter, Statistics
from psfcli.geometry.references import LIBRARY, ReferenceRule
from psfcli.geometry.resample import Splines
from psfcli.geometry.sky import total_rotation
from psfcli.geometry.stamps import Stamp
from psfcli.runtime.context import Context

# Lengths in FWHM.
_BLOCK_PER_RADIUS = np.sqrt(np.pi) / 3  # 3 x 3 blocks have the area of a disc
_VARIANCE_BLUR = 0.25
_REWEIGHTING_BLUR = 0.7
_TEMPLATE_REACH = 2.5
_BACKGROUND_BLUR, _BACKGROUND_SHARE = (
    0.4,
    0.8,
)  # what the filter gives up of the template's broad part
_OWN_MEAN_ARC = 1.5  # a planet that moves this far does little to its own channel's mean image
_ENOUGH_FRAMES = 30  # with fewer, variances are smoothed more
_LARGEST_STORED_BLOCK = 8  # pixels; a stored covariance is inverted in full


class Source(NamedTuple):
    """Offsets from the star in the north-up image, and the flux in multiples of the PSF."""

    dx: float
    dy: float
    flux: float


@dataclass(frozen=True, eq=False)
class Model:
    """What to look for, and what else is known. `telemetry` is (time, variable)."""

    stamps: Sequence[Stamp]
    spectrum: Array
    fwhm: float
    patch_radii: tuple[float, ...]
    rule: ReferenceRule
    telemetry: Array | None = None
    library: PixelLibrary | None = None


class Observer:
    """Measures the statistic at the north-up `offsets`, with trial sources added at will."""

    def __init__(
        self, samples: Samples, model: Model, offsets: tuple[Array, Array], context: Context
    ) -> None:
        self.samples, self.model, self._offsets, self._context = samples, model, offsets, context
        modes = model.rule.modes
        groups = [np.arange(len(samples.frames))] if "sdi" in modes else equal_rows(samples.channel)
        if "sdi" in modes and "adi" not in modes:
            library = np.flatnonzero(samples.exposure == LIBRARY)
            groups = [
                np.append(own, library) for own in equal_rows(samples.exposure[: samples.science])
            ]
        radii = np.hypot(*offsets)
        self._groups = [_Group(samples, model, rows, (radii.min(), radii.max())) for rows in groups]
        # Templates and frames are both of order 1, so that their squares stay in float32's range.
        self._height = float(
            np.max([stamp.image.max() for stamp in model.stamps] * np.abs(model.spectrum))
        )
        self._filters = [self._filter(channel) for channel in range(len(samples.zoom))]

    def _filter(self, channel: int) -> tuple[Array, Array]:
        """A channel's template on the grid, and the kernel that is matched to it."""
        zoom = self.samples.zoom[channel]
        width = self.model.fwhm * self.samples.observation.stretch[channel] * zoom
        half = int(np.ceil(_TEMPLATE_REACH * width))
        dy, dx = (np.indices((2 * half + 1,) * 2) - half) / zoom
        template = self.model.stamps[channel].at(dx, dy) * np.float32(
            self.model.spectrum[channel] / self._height
        )
        # What patches leave is still correlated over a resolution element or two.
        broad = ndimage.gaussian_filter(template, _BACKGROUND_BLUR * width, mode="constant")
        return template, template - _BACKGROUND_SHARE * broad

    def curvature(self) -> float:
        """1/σ² of the Gaussian that has the shape of a lone source's peak in the maps."""
        top = beside = 0.0
        for zoom, (template, kernel) in zip(self.samples.zoom, self._filters):
            overlap = _correlate(template[None], kernel)[0]
            points = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) * zoom / 2 + len(overlap) // 2
            values = ndimage.map_coordinates(overlap, points)
            top, beside = top + values[0], beside + values[1:].mean()
        return float(-8 * np.log(np.clip(beside / top, 0.3, 0.9999)))

    def with_sources(self, sources: Sequence[Source], frames: Array) -> Array:
        """Frames on the grid with sources added to the science ones, in a copy."""
        samples = self.samples
        frames = frames.copy() if sources else frames
        for row in range(samples.science if sources else 0):
            channel, matrix = samples.channel[row], samples.sky_to_grid(row)
            for dx, dy, flux in sources:
                x, y = matrix @ (dx, dy, 1)
                brightness = flux * self.model.spectrum[channel] / samples.gain[row]
                self.model.stamps[channel].add_to(
                    frames[row], x, y, brightness, samples.zoom[channel]
                )
        return frames

    def measure(
        self, sources: Sequence[Source] = (), residuals: Array | None = None, plain: bool = False
    ) -> tuple[Array, Array]:
        """b and a at every offset. `residuals` (science frame, y, x) gets what the model leaves.

        The `plain` statistic only takes off the mean image. It is shallow, but linear.
        """
        samples, context = self.samples, self._context
        with context.stage("injecting"):
            frames = self.with_sources(sources, samples.frames)
        totals = np.zeros((2, len(self._offsets[0])))
        for group in self._groups:
            left, weight = group.unweighted(frames) if plain else group.residuals(frames, context)
            rows = group.rows[: len(left)]
            if residuals is not None:
                residuals[rows] = left
            jobs = [
                (rows[same[part]], left[same[part]], weight)
                for same in equal_rows(samples.channel[rows])
                for part in pieces(len(same), 16)
            ]
            totals += sum(context.pool.map(self._along_tracks, jobs))
        return totals[0], totals[1]

    def _along_tracks(self, job: tuple[Index, Array, Array]) -> Array:
        rows, left, weight = job
        samples = self.samples
        with self._context.stage("filtering"):
            template, kernel = self._filters[samples.channel[rows[0]]]
            weights = weight.astype(np.float32) * samples.known[rows]
            matched = _correlate(left * weights, kernel)
            norms = _correlate(
                weights[:1] if (weights == weights[0]).all() else weights,
                np.maximum(template * kernel, 0),
            )
            totals = np.zeros((2, len(self._offsets[0])))
            for number, row in enumerate(rows):
                splines = Splines(np.array([matched[number], norms[number % len(norms)]]))
                turned = splines.sample(*self._offsets, samples.sky_to_grid(row))
                turned[np.isnan(turned)] = 0
                totals += turned * (self._height / samples.gain[row]) ** np.array([[1], [2]])
        return totals


def _correlate(images: Array, kernel: Array) -> Array:
    """Each image (n, y, x) with a square kernel of odd size; zero is assumed beyond the edges."""
    half, size = len(kernel) // 2, images.shape[1]
    shape = (fft.next_fast_len(max(size + half, len(kernel)), real=True),) * 2
    product = fft.rfft2(images, shape) * fft.rfft2(kernel[::-1, ::-1], shape)
    return fft.irfft2(product, shape)[:, half : half + size, half : half + size]


class _Group:
    """Frames that share their statistics: `rows` of the samples, science frames first."""

    def __init__(
        self, samples: Samples, model: Model, rows: Index, radii: tuple[float, float]
    ) -> None:
        self.rows, self._samples, self._model = rows, samples, model
        exposure, channel = samples.exposure[rows], samples.channel[rows]
        self._science = int(np.count_nonzero(exposure != LIBRARY))
        self._live: Array = samples.known[rows].sum(axis=(1, 2)) > 0
        self._learnt = slice(self._science if model.rule.modes == {"rdi"} else 0, None)
        self._width = model.fwhm * (samples.observation.stretch * samples.zoom)[channel].max()
        self._usable: Array = samples.known[rows].sum(axis=0) > 0
        self._alike = equal_rows(np.column_stack([exposure == LIBRARY, channel]))
        arc = samples.grid.radii() * np.radians(total_rotation(samples.observation.angles))
        self._own_mean = ("adi" in model.rule.modes) & (arc >= _OWN_MEAN_ARC * self._width)

        sides = {
            max(1, round(_BLOCK_PER_RADIUS * radius * self._width)) for radius in model.patch_radii
        }
        statistics = self._statistics()
        if model.library:
            self._stored = _Stored(model.library, samples, model.telemetry)
            self._usable &= self._stored.places >= 0
            statistics = Statistics(model.library.moments.count, stored=self._stored.correlation)
            sides = {min(side, _LARGEST_STORED_BLOCK) for side in sides}
        distance, zoom = samples.grid.radii(), samples.zoom[channel]
        reach = _TEMPLATE_REACH * self._width
        wanted = (
            self._usable
            & (distance > radii[0] - reach)
            & (distance < radii[1] * zoom.max() + reach)
        )
        self._filters = [
            PatchFilter(self._usable, wanted, side, statistics) for side in sorted(sides)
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
            np.array([variance * self._usable, self._usable]), sigma, axes=(1, 2)
        )
        return ratio(total, share, 0) * self._usable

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
        return self._centred(frames[self.rows])[: self._science], self._usable * 1.0

    def residuals(self, frames: Array, context: Context) -> tuple[Array, Array]:
        """What the patches leave of the science frames, and each pixel's inverse variance in
        that.
        """
        with context.stage("centring"):
            centred = self._centred(frames[self.rows])
            count = int(self._live[self._learnt].sum())
            if self._model.library:
                variance = self._stored.variance * self._usable
            else:
                power = np.einsum("nyx,nyx->yx", *[centred[self._learnt]] * 2, dtype=np.float64)
                variance = self._smoothed(power / max(count, 1), _VARIANCE_BLUR, count)
                variance = (
                    variance if variance.any() else self._usable * 1.0
                )  # a lone reference frame
            spread = np.sqrt(variance)
            centred *= ratio(self._usable, spread, 0).astype(np.float32)
        whitened = sum(each.apply(centred, context)[: self._science] for each in self._filters)
        with context.stage("centring"):
            left = np.asarray(whitened) * (spread / len(self._filters)).astype(np.float32)
            count = int(self._live[: self._science].sum())
            power = np.einsum("nyx,nyx->yx", left, left, dtype=np.float64) / max(count, 1)
            relative = self._smoothed(ratio(power, variance, 0), _REWEIGHTING_BLUR, count)
        return left, ratio(self._usable, variance * relative, 0)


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
