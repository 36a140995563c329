"""Clean a sequence of hot pixels and cosmic rays: fill the isolated ones, and blank the rest.

Single pixels are told by their sharpness, as `backend.sharpness` defines it. A cluster is too broad
for that. It is bad if it is unlike a source, and either has a sheer edge or is in one frame only.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from psfcli.arrays import SIGMA_PER_MAD, Array, Mask, evenly_chosen, finite_median
from psfcli.backend.kriging import fill_isolated
from psfcli.backend.sharpness import REACH, places_of, roughness, sharp_pixels, windows
from psfcli.geometry.filters import fill_nearest
from psfcli.geometry.sampling import cut_around
from psfcli.preparation.bad_pixels import MATTERS, local_noise, photon_height
from psfcli.preparation.frames import Frames
from psfcli.preparation.registration import Track
from psfcli.preparation.starlight import box_mean
from psfcli.runtime.context import Context
from psfcli.runtime.memory import PIECE_BYTES, row_pieces
from psfcli.runtime.parallel import side_by_side, threads_for_frames
from psfcli.settings.shared import InputSettings

_FRAMES_FOR_CLUSTERS = 5

_SAMPLE_FRAMES = 25  # give each pixel's usual value and noise
_SAMPLE_VALUES = 2**23  # but fewer if they are large
_FEWEST_FOR_MEDIAN = 3
_STEADY = 0.8  # the mean sign of a hot pixel; the median of moving speckles can be sharp too
_CROWD = 0.01  # of the pixels
_CROWD_ROUNDS = 4
_CLUSTER = 4  # bad pixels in a window, from which they may be the rim of larger damage


class ChannelCleaner:
    """Remembers one channel's bad pixels from one round to the next, and counts them.

    In frames that have none which matter, it only fills single missing pixels, which a shift would
    spread.
    """

    def __init__(
        self,
        frames: Frames,
        channel: int,
        settings: InputSettings,
        context: Context,
        *,
        is_damaged: bool,
        fwhm: float,
    ) -> None:
        self.values = frames.cube[:, channel]
        self._is_noisy = frames.is_noisy  # else all that the starlight leaves would stand out
        self._filled = frames.filled[:, channel]
        self._blanked = frames.blanked[:, channel]
        self._sigma = settings.clean_sigma
        self._context = context
        self._fwhm = fwhm
        self._missing = self._count_missing()
        self._is_damaged = not settings.no_clean and (is_damaged or self._has_clusters())
        self._is_idle = settings.no_clean or not (self._is_damaged or self._missing.any())
        if self._is_idle:
            return
        self.values = frames.writable(context)[:, channel]
        self._bad = context.workspace.empty(self.values.shape, dtype=np.bool_)
        side_by_side(
            lambda rows: np.isnan(self.values[rows], out=self._bad[rows]).size,
            row_pieces(self.values),
            size=PIECE_BYTES,
        )

    def clean(self, track: Track | None) -> None:
        """Of gross damage; or once the frames have a `track`, of what their median leaves."""
        if self._is_idle or (track and not (self._is_damaged and self._is_noisy)):
            return
        with self._context.stage("cleaning"):
            model = track.starlight() if track else None
        if self._is_damaged:
            self._mend(model)
        else:
            side_by_side(
                self._fill,
                np.flatnonzero(self._missing).tolist(),
                most=threads_for_frames(self.values[0].size),
            )
        missing = self._count_missing()
        self._filled[:] = [np.count_nonzero(each) for each in self._bad] - missing
        self._blanked[:] = np.maximum(missing - self._missing, 0)

    def _count_missing(self) -> Array:
        def count(rows: slice) -> list[int]:
            return [int(np.count_nonzero(each)) for each in np.isnan(self.values[rows])]

        return np.concatenate(side_by_side(count, row_pieces(self.values), size=PIECE_BYTES))

    def _mend(self, model: Callable[[int], Array] | None) -> None:
        context = self._context
        with context.stage("cleaning"):
            bad_pixels = BadPixelModel(self.values, model, sigma=self._sigma, fwhm=self._fwhm)
        rays = bad_pixels.cosmic_rays

        def mend(number: int) -> bool:
            with context.stage("cleaning"):
                starlight = model(number) if model else None
                bad_pixels.mend(self.values[number], self._bad[number], starlight)
                return rays is not None and rays.may_be_in(self.values[number] - starlight)

        struck = side_by_side(
            mend, range(len(self.values)), most=threads_for_frames(self.values[0].size)
        )
        # In turn, since each is compared with its neighbours.
        for number in np.flatnonzero(struck).tolist():
            assert rays and model
            with context.stage("cleaning"):
                self._bad[number] |= rays.find(number)
                frame, bad = self.values[number], self._bad[number]
                fill_isolated(frame, bad, fwhm=self._fwhm, model=model(number))

    def _fill(self, number: int) -> None:
        with self._context.stage("cleaning"):
            fill_isolated(self.values[number], self._bad[number], fwhm=self._fwhm)

    def _has_clusters(self) -> bool:
        """A subtraction removes a hot cluster that stays, but it could be taken for the star."""
        with self._context.stage("cleaning"):
            sample = self.values[evenly_chosen(len(self.values), most=_FRAMES_FOR_CLUSTERS)]
            noise = local_noise(np.abs(roughness(sample[len(sample) // 2])))
            usual = finite_median(sample)
            return bool(hot_clusters(usual, noise, sigma=self._sigma, fwhm=self._fwhm).any())


class BadPixelModel:
    """The noise of some frames (frame, y, x) and the pixels that are always bad, from a sample.

    `model` gives a frame's starlight from its number, once the frames are registered. With it,
    `cosmic_rays` finds the clusters that are in one of those frames only.
    """

    def __init__(
        self, frames: Array, model: Callable[[int], Array] | None, *, sigma: float, fwhm: float
    ) -> None:
        self.shape = frames.shape[1:]
        self._sigma = sigma
        self._fwhm = fwhm
        most = max(min(_SAMPLE_FRAMES, _SAMPLE_VALUES // frames[0].size), _FEWEST_FRAMES)
        numbers = evenly_chosen(len(frames), most=most)
        sample = np.array([frames[number] for number in numbers], np.float32)
        usual = None
        self.cosmic_rays = None
        if model:
            usual = finite_median(sample)
            for row, number in zip(sample, numbers):
                row -= model(number)
            if len(sample) >= _FEWEST_FRAMES:
                self.cosmic_rays = _CosmicRays(frames, model, sample, sigma=sigma, fwhm=fwhm)
        self._noise, self._always = _usual_damage(sample, usual, sigma=sigma, fwhm=fwhm)

    def matters_in(self, frame: Array) -> bool:
        """Whether a frame (y, x) has a bad pixel that would show in the sequence's mean."""
        sigma = MATTERS * self._sigma
        return bool(sharp_pixels(frame, self._noise, sigma=sigma, fwhm=self._fwhm).any())

    def mend(self, frame: Array, bad: Mask, starlight: Array | None) -> None:
        """A frame (y, x) in place. What is found is added to the pixels that are `bad`."""
        found = sharp_pixels(
            frame, self._noise, sigma=self._sigma, fwhm=self._fwhm, model=starlight
        )
        bad |= _with_insides(found | self._always) | np.isnan(frame)
        fill_isolated(frame, bad, fwhm=self._fwhm, model=starlight)


def _usual_damage(
    sample: Array, usual: Array | None, *, sigma: float, fwhm: float
) -> tuple[Array, Mask]:
    """The noise (y, x) of the roughness, and the pixels that are bad in the median frame.

    The `sample` (frame, y, x) is overwritten. If it lacks its starlight, `usual` was its median.
    """
    left = finite_median(sample)
    signs = np.zeros(left.shape, np.float32)
    some = sample[:_FEWEST_FOR_MEDIAN] + (0 if usual is None else usual - left)
    for row in sample:
        row[:] = roughness(row)
        signs += np.sign(row, where=np.isfinite(row), out=np.zeros_like(row))
        np.abs(row, out=row)
    is_steady = np.abs(signs) >= _STEADY * np.isfinite(sample).sum(axis=0)
    noise = local_noise(finite_median(sample))
    noise = np.fmax(noise, photon_height(some, noise))
    clusters = np.zeros(left.shape, bool)
    if usual is None:
        clusters = hot_clusters(left, noise, sigma=sigma, fwhm=fwhm)
    if len(sample) < _FEWEST_FOR_MEDIAN:
        return noise, clusters
    # A pixel that is off by less than a single frame's noise does no harm.
    least = np.fmax(local_noise(np.abs(roughness(left))), noise / 2)
    image, model = (left, None) if usual is None else (usual, usual - left)
    hot = np.zeros(left.shape, bool)
    for _ in range(_CROWD_ROUNDS):  # in a crowd, each hides its neighbours
        rest = np.where(hot, np.nan, image)
        more = is_steady & sharp_pixels(rest, least, sigma=sigma, fwhm=fwhm, model=model)
        hot |= more
        if more.mean() < _CROWD and not (more.any() and hot.mean() > _CROWD):
            break
    return noise, clusters | hot


def _with_insides(found: Mask) -> Mask:
    """Only the rim of a large cluster is sharp, so what a rim encloses is bad too."""
    y, x = places_of(found)
    clustered = windows(found, y, x).sum(axis=0) >= _CLUSTER
    if not clustered.any():
        return found
    rims = np.zeros(found.shape, bool)
    rims[y[clustered], x[clustered]] = True
    box = np.ones((3, 3), bool)
    clusters = ndimage.binary_fill_holes(ndimage.binary_dilation(rims, box, iterations=REACH))
    return found | ndimage.binary_erosion(clusters, box, iterations=REACH)


# Clusters with a sheer edge

_LEAST_FWHM = 1.8  # pixels; a narrower PSF has a cliff round it too
_WIDEST = 9  # pixels
_HOT_OVER_SIGMA = 4  # times --clean-sigma
_FOOT = 0.35  # of the highest pixel nearby: where a cluster ends
_LEAST_PIXELS = 4
_CLIFF = 0.2  # of what a Gaussian has just outside that
_RIM = 75  # percentile of the pixels round a cluster

_ALIKE = 0.92  # correlation with a Gaussian; a square of pixels stays under it


def hot_clusters(image: Array, noise: Array, *, sigma: float, fwhm: float) -> Mask:
    """(y, x): the clusters that fall to their background within a pixel, all the way round."""
    if fwhm < _LEAST_FWHM:
        return np.zeros(image.shape, bool)
    usual_noise = np.median(noise)  # a cluster raises that round it
    image = fill_nearest(image)
    heights = image - ndimage.grey_opening(image, _WIDEST)
    tops = ndimage.maximum_filter(heights, _WIDEST)
    is_high = (heights > _FOOT * tops) & (tops > _HOT_OVER_SIGMA * sigma * usual_noise)
    labels, _ = ndimage.label(is_high)
    foot = np.sqrt(-np.log2(_FOOT)) / 2  # in FWHM
    most_at_rim = _CLIFF * np.exp2(-4 * (foot + 0.5 / fwhm) ** 2)
    found = np.zeros(image.shape, bool)
    sizes = np.bincount(labels.ravel())
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[number] < _LEAST_PIXELS:
            continue
        wider = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
        inside = labels[wider] == number
        rim = heights[wider][ndimage.binary_dilation(inside) & ~inside]
        if rim.size and np.percentile(rim, _RIM) < most_at_rim * heights[wider][inside].max():
            found[wider] |= inside & (not _is_like_a_source(heights[wider], inside, widths=[fwhm]))
    return found


def _is_like_a_source(image: Array, cluster: Mask, *, widths: Sequence[float]) -> bool:
    """Whether an image (y, x) at a `cluster` (y, x) is a Gaussian of one of some FWHM."""
    light = np.nan_to_num(image)
    y, x = ndimage.center_of_mass(np.where(cluster, light, 0) ** 2)
    half = int(np.ceil(max(widths)))
    part = np.nan_to_num(cut_around(light, x, y, half=half)).ravel()
    dy, dx = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    squares = (dx + round(x) - x) ** 2 + (dy + round(y) - y) ** 2
    shapes = [np.exp2(-4 * squares / width**2) for width in widths]
    return bool(np.corrcoef([part, *shapes])[0, 1:].max() > _ALIKE)


# Clusters in one frame only

_FEWEST_FRAMES = 5  # to say how much a pixel usually changes

_SCATTER_BOX = 5  # pixels
_HIT_OVER_SIGMA = 2  # times --clean-sigma, for a cluster's peak; speckles have long tails
_OVER_OTHERS = 3  # times the highest of the usual frame, of the next frames, and any hollow
_LARGEST = 0.05  # of the frame; more is the glare of a bad frame, for --reject to judge
_WIDTHS = (0.75, 1, 1.4, 2)  # times the FWHM, which may be a guess: those of a source
_NEARBY = 10  # FWHM, that a source might move between frames


class _CosmicRays:
    """Clusters that are in one frame only. A planet is in every frame.

    Where the model of the starlight has taken a planet in, a frame in which it has moved has a
    hollow as deep as its peak. To be safe, nothing that has its shape is named.

    `frames` and `model` are a BadPixelModel's, and `sample` is some of them less their starlight.
    """

    def __init__(
        self,
        frames: Array,
        model: Callable[[int], Array],
        sample: Array,
        *,
        sigma: float,
        fwhm: float,
    ) -> None:
        self._left = lambda number: frames[number] - model(number)
        self._count = len(frames)
        self._sigma = sigma
        self._widths = [share * fwhm for share in _WIDTHS]
        self._reach = round(_NEARBY * fwhm)
        sizes = finite_median(np.abs(sample))
        scatter = SIGMA_PER_MAD * np.fmax(sizes, box_mean(sizes, _SCATTER_BOX))
        self._scatter = np.where(scatter > 0, scatter, np.nan)
        usual = np.median([np.abs(self._in_sigmas(each)).max() for each in sample])
        self._least = max(_HIT_OVER_SIGMA * sigma, _OVER_OTHERS * float(usual))

    def may_be_in(self, left: Array) -> bool:
        """Whether a frame that leaves this (y, x) is worth a call of `find`."""
        return bool((left > self._least * self._scatter).any())

    def find(self, number: int) -> Mask:
        """(y, x): the clusters of a frame."""
        left = self._left(number)
        heights = self._in_sigmas(left)
        neighbours = [each for each in (number - 1, number + 1) if 0 <= each < self._count]
        nearby = np.max([self._in_sigmas(self._left(each)) for each in neighbours], axis=0)
        nearby = ndimage.maximum_filter(nearby, 2 * self._reach + 1)
        is_peak = heights > np.maximum(self._least, _OVER_OTHERS * nearby.clip(-heights.min()))
        labels, _ = ndimage.label(heights > self._sigma, np.ones((3, 3)))
        found = np.zeros(left.shape, bool)
        for label in np.unique(labels[is_peak]):
            cluster = labels == label
            if not _is_like_a_source(left, cluster, widths=self._widths):
                found |= cluster
        return found & (found.mean() < _LARGEST)

    def _in_sigmas(self, left: Array) -> Array:
        return np.nan_to_num(left / self._scatter)
