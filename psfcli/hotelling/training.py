"""The speckles' model: the frames that share a mean and a covariance, and what those leave."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, Index, Mask, equal_rows, pieces, ratio
from psfcli.backend.algebra import sum_of_squares
from psfcli.backend.whitening import BLOCKS
from psfcli.covariance.cross import CrossMoments, regression_gain
from psfcli.covariance.moments import Moments
from psfcli.geometry.references import LIBRARY, ReferenceRule
from psfcli.geometry.sky import total_rotation
from psfcli.hotelling.frames import GriddedFrames
from psfcli.hotelling.patches import Patches, TrainingFrames, whiten
from psfcli.hotelling.stored import PixelCovariance, StoredStatistics
from psfcli.runtime.context import Context
from psfcli.runtime.device import is_on_device, placed_with, to_host
from psfcli.runtime.parallel import side_by_side, threads_for

Result = TypeVar("Result")

_OWN_MEAN_ARC = 1.5  # FWHM; a planet that moves this far does little to its channel's mean image
_BLOCK_PER_RADIUS = np.sqrt(np.pi) / BLOCKS  # gives a square patch the area of a disc
_LARGEST_STORED_BLOCK = 8  # pixels; a stored covariance is inverted in full
# The σ, in FWHM, of the blur that steadies a variance measured from few frames.
_VARIANCE_BLUR = 0.25  # before whitening it must still follow single speckles
_REWEIGHTING_BLUR = 0.7  # afterwards it must not follow a planet
_ENOUGH_FRAMES = 30  # with fewer, variances are blurred more
_BANDS = 48  # of rows, each a task
_VALUES_IN_BAND = (2**19, 2**21)  # fewer contend for the GIL, and more overflow the cache
_VALUES_ON_DEVICE = 2**25


@dataclass(frozen=True, eq=False, kw_only=True)
class SpeckleModel:
    """Where the speckles' mean and covariance come from.

    patch_radii: in FWHM. The results of the different sizes are averaged.
    rule: which frames may be the training frames of which.
    telemetry: (time, quantity), whose predictions are removed with the mean.
    stored: the covariance of other frames, in place of these frames' own.
    """

    patch_radii: tuple[float, ...]
    rule: ReferenceRule
    telemetry: Array | None = None
    stored: PixelCovariance | None = None

    @property
    def excludes_frames(self) -> bool:
        """Whether each target has its own training frames."""
        rule = self.rule
        return rule.modes != {"rdi"} and bool(rule.movement or rule.exclusion_angle)

    @property
    def suits_device(self) -> bool:
        """Whether its patches are solved in batches."""
        return self.stored is None and not self.excludes_frames


class WeightedResiduals(NamedTuple):
    """What is left of science `frames` (frame, y, x), and its inverse variance (y, x)."""

    frames: Array
    weights: Array


def training_sets(frames: GriddedFrames, modes: frozenset[str]) -> list[Index]:
    """The numbers of the frames that are learnt from together, science frames first.

    Without SDI each channel is a set, and without ADI each exposure. A library joins them.
    """
    if "sdi" not in modes:
        return equal_rows(frames.channel)
    if "adi" in modes:
        return [np.arange(len(frames.values))]
    library = np.flatnonzero(frames.exposure == LIBRARY)
    return [np.append(own, library) for own in equal_rows(frames.exposure[: frames.science])]


class TrainingSet:
    """One of the `training_sets`, for planets that are `fwhm` wide.

    `members` are its frames' numbers, `science` the first of those that are not the library's, and
    `usable` (y, x) the pixels that it has statistics of.
    """

    def __init__(
        self, frames: GriddedFrames, members: Index, model: SpeckleModel, *, fwhm: float
    ) -> None:
        self.members = members
        self.science = members[members < frames.science]
        self._frames = frames
        self._model = model
        self._has_data = frames.has_data[members]
        channels = np.unique(frames.channel[members])
        self._channels = len(channels)
        self._fwhm = fwhm * (frames.observation.stretch * frames.zoom)[channels].max()
        radii = frames.grid.radii()
        arc = radii * np.radians(total_rotation(frames.observation.angles))
        self._own_mean = ("adi" in model.rule.modes) & (arc >= _OWN_MEAN_ARC * self._fwhm)
        at_once = int(np.clip(len(members) * radii.size // _BANDS, *_VALUES_IN_BAND))
        at_once = _VALUES_ON_DEVICE if is_on_device(frames.values) else at_once
        self._bands = pieces(len(radii), at_once // (len(members) * len(radii)))

        self._library_only = model.rule.modes == {"rdi"} and model.stored is None
        self._training = slice(len(self.science) if self._library_only else 0, None)
        self._training_count = int(self._has_data[self._training].sum())
        self._training_of_pixel = frames.known_count(members[self._training])
        self._science_of_pixel = frames.known_count(self.science)
        self.usable = self._training_of_pixel > 0

        sides = {max(1, round(_BLOCK_PER_RADIUS * each * self._fwhm)) for each in model.patch_radii}
        self._stored = None
        if model.stored is not None:
            # Frames of one star and channel all have the same unit.
            self._stored = StoredStatistics(
                model.stored,
                frames.grid,
                unit=frames.unit[0],
                conditioned=model.telemetry is not None,
            )
            self.usable &= self._stored.known
            sides = {min(side, _LARGEST_STORED_BLOCK) for side in sides}
        training = self._training_frames()
        self._patches = [
            Patches(self.usable, side, training, share=1 / len(sides)) for side in sorted(sides)
        ]

    def without_mean(self, values: Array, context: Context) -> WeightedResiduals:
        """From the members' values (frame, y, x), in place: less only the mean image."""

        def subtract(rows: slice) -> None:
            with context.stage("taking means"):
                self._subtract_mean(values, rows)

        self._by_band(subtract, values)
        return WeightedResiduals(values[: len(self.science)], self.usable.astype(np.float64))

    def whitened(self, values: Array, wanted: Mask, context: Context) -> WeightedResiduals:
        """Likewise, what the patches' covariances leave at the `wanted` pixels (y, x)."""
        count, height, width = values.shape
        science = slice(len(self.science))
        wanted = wanted & self.usable
        # Patches read and write each pixel's series, so two arrays swap their roles twice.
        series = context.workspace.busy(values.shape, like=values).reshape(height * width, count)
        whitened = values.reshape(series.shape)
        residuals = series.reshape(values.shape)[science]

        def power_before(rows: slice) -> Array:
            with context.stage("taking means"):
                self._subtract_mean(values, rows)
                power = self._mean_square(values, self._training, rows, self._training_of_pixel)
                band = values[:, rows]
                series[rows.start * width : rows.stop * width] = band.reshape(count, -1).T
                band[:] = 0
                return power

        def power_after(rows: slice) -> Array:
            with context.stage("taking means"):
                band = whitened[rows.start * width : rows.stop * width, science]
                residuals[:, rows] = band.T.reshape(len(residuals), -1, width)
                return self._mean_square(residuals, science, rows, self._science_of_pixel)

        variance = self._variance(np.concatenate(self._by_band(power_before, values)))
        whiten(self._patches, series, whitened, context, spread=np.sqrt(variance), wanted=wanted)

        # Each pixel then counts by the inverse of the variance that it has left.
        left = np.concatenate(self._by_band(power_after, values))
        share_left = self._blurred(
            ratio(left, variance, otherwise=0),
            wanted * self._science_of_pixel,
            blur=_REWEIGHTING_BLUR,
            count=int(self._has_data[science].sum()),
        )
        return WeightedResiduals(residuals, ratio(wanted, variance * share_left, otherwise=0))

    def _by_band(self, task: Callable[[slice], Result], values: Array) -> list[Result]:
        return side_by_side(task, self._bands, size=0, most=threads_for(values))

    def _training_frames(self) -> TrainingFrames:
        if self._stored is not None:
            return TrainingFrames(count=self._stored.count, stored=self._stored.correlation)
        rule = self._model.rule
        if not self._model.excludes_frames:
            return TrainingFrames(count=self._training_count, first=self._training.start)
        labels = self._frames.labels(self.members)
        everyone = np.arange(len(self.members))
        zoom = self._frames.zoom.mean()

        def allowed(radius: float) -> Mask:
            mask = rule.allowed(labels, everyone, radius / zoom)
            mask[len(self.science) :] = False  # the library's own residuals are not needed
            return mask

        return TrainingFrames(count=self._training_count, allowed=allowed)

    def _subtract_mean(self, values: Array, rows: slice) -> None:
        """Take the mean image, and what the telemetry predicts, off these `rows` of the members.

        Where a planet moves enough, each star and channel has its own mean image. Elsewhere all
        share that of the training frames. Frames without data become 0.
        """
        band = values[:, rows]
        blank = np.flatnonzero(~self._has_data)
        band[blank] = 0
        # The science star, then the library: each (exposure, channel, y, x).
        stars = [len(self.science) // self._channels]
        cubes = np.split(band.reshape(-1, self._channels, *band.shape[1:]), stars)
        has_data = np.split(self._has_data.reshape(-1, self._channels), stars)
        sums = np.stack([cube.sum(axis=0, dtype=np.float64) for cube in cubes])
        counts = np.array([each.sum(axis=0) for each in has_data])[..., None, None]
        if self._stored is None:
            training = sums[1:] if self._library_only else sums
            shared_mean = training.sum(axis=(0, 1)) / max(self._training_count, 1)
        else:
            shared_mean = self._stored.mean[rows]
        own_mean = self._own_mean[rows] & (counts > 1)
        own_means = sums / placed_with(np.maximum(counts, 1), sums)
        means = np.where(placed_with(own_mean, sums), own_means, shared_mean)
        for cube, mean in zip(cubes, means):
            cube -= mean.astype(np.float32)
        band[blank] = 0

        if self._model.telemetry is not None:
            exposures = self._frames.exposure[self.science[:: self._channels]]
            for channel in np.flatnonzero(has_data[0].any(axis=0)):
                times = np.flatnonzero(has_data[0][:, channel])
                telemetry = self._model.telemetry[exposures[times]]
                centred = to_host(cubes[0][times, channel])
                predicted = self._predicted(centred, telemetry, own_mean[0, channel], rows)
                cubes[0][times, channel] = placed_with(centred - predicted, band)

    def _predicted(self, centred: Array, telemetry: Array, own_mean: Mask, rows: slice) -> Array:
        """The part of `rows` (frame, y, x) that goes with their telemetry (frame, quantity)."""
        if self._stored is not None and self._stored.has_telemetry:
            return self._stored.predicted(telemetry, own_mean, rows)
        cross = CrossMoments.of(centred.reshape(len(centred), -1), telemetry)
        gain = regression_gain(cross.scatter, Moments.of(telemetry))
        return ((telemetry - cross.mean_y) @ gain.T).reshape(centred.shape)

    def _mean_square(self, values: Array, chosen: slice, rows: slice, counts: Array) -> Array:
        """Of some `rows` of the `chosen` members, of which `counts` (y, x) have each pixel.

        Stand-ins have no noise, so they would make a pixel that few frames have seem the quietest.
        """
        band = values[chosen, rows]
        squares = sum_of_squares(band, axis=0)
        y, x = np.nonzero((counts[rows] > 0) & (counts[rows] < self._has_data[chosen].sum()))
        if len(y):
            known = self._frames.placed_known[self.members[chosen, None], rows.start + y, x]
            squares[y, x] = sum_of_squares(band[:, y, x] * known, axis=0)
        return ratio(squares, counts[rows], otherwise=0)

    def _variance(self, power: Array) -> Array:
        """The diagonal (y, x) of S′, from the training frames' mean square."""
        if self._stored is not None:
            return self._stored.variance * self.usable
        variance = self._blurred(
            power, self._training_of_pixel, blur=_VARIANCE_BLUR, count=self._training_count
        )
        if not variance.any():  # a lone library frame is its own mean
            return self.usable.astype(np.float64)
        return variance

    def _blurred(self, variance: Array, behind: Array, *, blur: float, count: int) -> Array:
        """Each pixel counts by the frames that are `behind` (y, x) it, of `count` in all."""
        sigma = blur * self._fwhm * max(1, np.sqrt(_ENOUGH_FRAMES / max(count, 1)))
        images = np.array([variance * behind, behind])
        total, weight = ndimage.gaussian_filter(images, sigma, axes=(1, 2))
        return ratio(total, weight, otherwise=0) * (behind > 0)
