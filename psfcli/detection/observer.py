"""The Hotelling statistic b = Σ hᵀC⁻¹(x - mean) and its weight a, along each sky track."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from psfcli.arrays import Array, Index, equal_rows, pieces
from psfcli.detection.groups import Group
from psfcli.detection.model import TEMPLATE_REACH, Model, Source
from psfcli.detection.samples import Samples
from psfcli.geometry.references import LIBRARY
from psfcli.geometry.resample import Splines
from psfcli.runtime.context import Context

# Lengths in FWHM.
_BACKGROUND_BLUR, _BACKGROUND_SHARE = (
    0.4,
    0.8,
)  # what the filter gives up of the template's broad part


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
        self._groups = [Group(samples, model, rows, (radii.min(), radii.max())) for rows in groups]
        # Templates and frames are both of order 1, so that their squares stay in float32's range.
        self._height = float(
            np.max([stamp.image.max() for stamp in model.stamps] * np.abs(model.spectrum))
        )
        self._filters = [self._filter(channel) for channel in range(len(samples.zoom))]

    def _filter(self, channel: int) -> tuple[Array, Array]:
        """A channel's template on the grid, and the kernel that is matched to it."""
        zoom = self.samples.zoom[channel]
        width = self.model.fwhm * self.samples.observation.stretch[channel] * zoom
        half = int(np.ceil(TEMPLATE_REACH * width))
        dy, dx = (np.indices((2 * half + 1,) * 2) - half) / zoom
        template = self.model.stamps[channel].at(dx, dy) * np.float32(
            self.model.spectrum[channel] / self._height
        )
        # What patches leave is still correlated over a resolution element or two.
        broad = ndimage.gaussian_filter(template, _BACKGROUND_BLUR * width, mode="constant")
        return template, template - _BACKGROUND_SHARE * broad

    def coverage(self) -> Array:
        """At every offset, the share of the science frames that have data under a planet there."""
        samples, seen, frames = self.samples, np.zeros(len(self._offsets[0])), 0
        points = np.array([*self._offsets, np.ones(len(seen))])
        for group in self._groups:
            for row in group.rows[group.rows < samples.science]:
                x, y = np.round(samples.sky_to_grid(row) @ points).astype(int) + 1
                known = np.pad(samples.known[row] & group.usable, 1)
                seen += known[y.clip(0, len(known) - 1), x.clip(0, len(known) - 1)]
                frames += bool(known.any())
        return seen / max(frames, 1)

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
        return totals[0], totals[1].clip(0)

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
