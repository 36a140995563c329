"""Signs of bad pixels: the noise that they must stand out of, and a quick look for any.

`backend.sharpness` says which pixels are bad, and cleaning.py applies that to a sequence.
"""

import math
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import (
    SIGMA_PER_MAD,
    Array,
    Index,
    Mask,
    evenly_chosen,
    finite_median,
    pieces,
    ratio,
)
from psfcli.backend.resampling import correlate
from psfcli.backend.sharpness import REACH, roughness, sharp_pixels
from psfcli.preparation.frames import Frames
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import side_by_side

MATTERS = 2  # times --clean-sigma: noise never reaches it, and less is lost in a sequence's mean
_NOISE_BOX = 9  # pixels across which the noise is averaged
_NOISE_CLIP = 3  # times the local mean; more is a bad pixel
_NOISE_ROUNDS = 3
_NOISE_SAMPLING = 4  # every so many rows and columns are enough for a level
_QUIET = (20, 0.21)  # a percentile of the roughness, and its size over the noise
_CROWDED = 0.5  # of that size
_ROWS_JUDGED = 64
_MOST_TIES = 0.3  # of neighbouring pixels; more are equal only in whole counts of a few
_BRIGHTEST = 10  # pixels, which may be cosmic rays
_FEW_PHOTONS = 6
_DARK = 10  # percentile of the pixels
_LIT = 2  # times their noise


def local_noise(sizes: Array) -> Array:
    """(y, x): the σ of the roughness, from its usual `sizes` (y, x), which may be NaN."""
    known = np.isfinite(sizes).astype(np.float32)
    sizes = np.nan_to_num(sizes)
    share_known = _box_mean(known).clip(1 / _NOISE_BOX**2)
    mean = np.full_like(sizes, np.inf)
    for _ in range(_NOISE_ROUNDS):
        clipped = np.minimum(sizes, _NOISE_CLIP * mean)
        mean = _box_mean(clipped).clip(0) / share_known
    noise = SIGMA_PER_MAD * mean
    # Where a pixel in twenty is hot, most of the roughness is theirs, and only its least is noise.
    some = (slice(None, None, _NOISE_SAMPLING - 1),) * 2
    shares = ratio(sizes[some], noise[some], otherwise=0)
    shares = shares[shares > 0]
    level = np.percentile(shares, _QUIET[0]) / _QUIET[1] if shares.size else 1
    return noise * np.float32(min(level / _CROWDED, 1))


def photon_height(sample: Array, noise: Array) -> float:
    """What one photon adds to a pixel, in frames (frame, y, x) whose roughness has this `noise`.

    Where photons are few, most pixels are empty, and each one that is not looks like a hot pixel.
    """
    steps = np.abs(np.diff(sample[:, :: sample.shape[1] // _ROWS_JUDGED + 1]))
    if np.mean(steps == 0) > _MOST_TIES and (steps > 0).any():
        return float(np.percentile(steps[steps > 0], 25))
    # Else the variance over the light says it, where there is enough of that.
    light = _box_mean(np.nan_to_num(finite_median(sample)))
    some = (slice(None, None, _NOISE_SAMPLING),) * 2
    light, noise = light[some], noise[some].astype(np.float64)
    light = light - np.percentile(light, _DARK)
    is_lit = (noise > _LIT * np.percentile(noise, _DARK)) & (light > 0)
    return float(np.median(noise[is_lit] ** 2 / light[is_lit])) if is_lit.any() else 0


def are_sparse(frames: Array, numbers: Index) -> bool:
    """Whether two of some frames (frame, y, x) differ only by scattered, single photons."""
    if len(numbers) < 2:
        return False
    steps = np.abs(frames[numbers[len(numbers) // 2]] - frames[numbers[0]])
    differs = steps[:, :-1] > 0
    if differs.sum() < 2 * _BRIGHTEST or np.mean(steps[:, 1:][differs] == 0) < _MOST_TIES:
        return False
    sizes = np.sort(steps[steps > 0])
    return bool(sizes[-_BRIGHTEST] < _FEW_PHOTONS * sizes[len(sizes) // 2])


def _box_mean(image: Array) -> Array:
    row = np.full((1, _NOISE_BOX), 1 / _NOISE_BOX)
    return correlate(correlate(image, row), row.T)


# A quick look at a whole sequence

# Frames are dealt into so many groups in turn. What happens once then shows in one group only, and
# what recurs shows in several, at the cost of a single maximum and minimum.
_GROUPS = 4
_VALUES_AT_ONCE = 2**19  # they stay in the cache from their minimum to their maximum
_FINGERPRINT_PIXELS = 64  # frames are compared in full only if so many of their pixels agree

_NOISE_FRAMES = 5
_LEAP = 3  # times the range of the pixels around in the other frames: about 20σ in a long sequence
_FEW_FRAMES = 12  # in fewer, that range is narrow by chance, and the leap must be larger


@dataclass(frozen=True, eq=False, kw_only=True)
class Extremes:
    """Of the frames of one channel. NaN pixels are skipped.

    low, high: (frame,), NaN for a frame that is all NaN.
    repeated: (frame,), which are duplicates of earlier ones.
    missing: how many pixels are NaN, outside blank frames.
    tops, bottoms: (_GROUPS, y, x), each pixel's maximum and minimum in each group of the `distinct`
        frames, the most extreme first. They are -inf and inf where a group has no value.
    """

    low: Array
    high: Array
    repeated: Mask
    missing: int
    tops: Array
    bottoms: Array

    @property
    def blank(self) -> Mask:
        """(frame,): constant or all NaN."""
        return ~(self.low < self.high)

    @property
    def distinct(self) -> Index:
        """The numbers of the frames that are neither blank nor duplicates."""
        return np.flatnonzero(~self.blank & ~self.repeated)


def find_extremes(frames: Array) -> Extremes:
    """Of frames (frame, y, x), which may be in a scratch file."""
    low = np.empty(len(frames), frames.dtype)
    high = np.empty(len(frames), frames.dtype)
    gaps = np.zeros(len(frames), int)

    def look_at(rows: slice) -> None:
        some = frames[rows]
        low[rows] = some.min(axis=(1, 2))
        high[rows] = np.fmax.reduce(some, axis=(1, 2))
        for number in rows.start + np.flatnonzero(np.isnan(low[rows])):
            low[number] = np.fmin.reduce(frames[number], axis=None)
            gaps[number] = np.count_nonzero(np.isnan(frames[number]))

    side_by_side(look_at, pieces(len(frames), _VALUES_AT_ONCE // math.prod(frames.shape[1:])))
    missing = int(gaps[low < high].sum())
    repeated = np.zeros(len(frames), bool)
    first_seen: dict[bytes, int] = {}
    for number in np.flatnonzero(low < high).tolist():
        frame = frames[number]
        sample = frame.ravel()[:: frame.size // _FINGERPRINT_PIXELS + 1]
        twin = first_seen.setdefault(sample.tobytes() + high[number].tobytes(), number)
        repeated[number] = twin != number and np.array_equal(frames[twin], frame, equal_nan=True)
    tops, bottoms = _pixel_extremes(frames, np.flatnonzero((low < high) & ~repeated))
    return Extremes(
        low=low, high=high, repeated=repeated, missing=missing, tops=tops, bottoms=bottoms
    )


def _pixel_extremes(frames: Array, numbers: Index) -> tuple[Array, Array]:
    """The `tops` and `bottoms` of Extremes, of some of the frames (frame, y, x)."""
    tops = np.full((_GROUPS, *frames.shape[1:]), -np.inf, frames.dtype)
    bottoms = -tops

    def fill(group: int) -> None:
        for number in numbers[group::_GROUPS]:
            np.fmax(tops[group], frames[number], out=tops[group])
            np.fmin(bottoms[group], frames[number], out=bottoms[group])

    side_by_side(fill, range(_GROUPS))
    _sort(tops[::-1])
    _sort(bottoms)
    return tops, bottoms


def _sort(images: Array) -> None:
    """In place, along a short first axis; for which numpy.sort is several times slower."""
    for end in range(len(images) - 1, 0, -1):
        for place in range(end):
            lower = np.minimum(images[place], images[place + 1])
            np.maximum(images[place], images[place + 1], out=images[place + 1])
            images[place] = lower


def has_bad_pixels(frames: Frames, context: Context, *, sigma: float, widths: Array) -> bool:
    """Whether any stands out by `sigma`. They show in each pixel's highest or lowest value.

    `widths` (wavelength,) are the least FWHM that a source may have.
    """
    live = np.flatnonzero(~frames.blank & ~frames.repeated)

    def in_channel(channel: int) -> bool:
        values = frames.cube[:, channel]
        with context.stage("cleaning"):
            sample = values[live[evenly_chosen(len(live), most=_NOISE_FRAMES)]]
            sizes = np.abs([roughness(frame) for frame in sample])
            noise = local_noise(finite_median(sizes))
            least = photon_height(sample, noise)
            noise = np.fmax(noise, least)
            tops, bottoms = _pixel_extremes(values, live)
            for extreme in (tops[0], bottoms[0]):
                image = np.where(np.isinf(extreme), np.nan, extreme)
                if sharp_pixels(image, noise, sigma=sigma, fwhm=widths[channel]).any():
                    return True
            return _has_leap(tops, bottoms, count=len(live), least=sigma * least)

    return bool(len(live)) and any(context.pool.map(in_channel, range(len(widths))))


def _has_leap(tops: Array, bottoms: Array, *, count: int, least: float) -> bool:
    """Whether a pixel of one frame lies far outside what it and its neighbours have in the rest."""
    if count < _GROUPS:
        return False
    known = np.isfinite(tops[-1])
    tops, bottoms = (np.where(known, each[:2], 0) for each in (tops, bottoms))
    usual_range = _highest_nearby(tops[1] - bottoms[1])
    leaps = np.maximum(tops[0] - tops[1], bottoms[1] - bottoms[0])
    limit = np.maximum(_LEAP * max(1, _FEW_FRAMES / count) * usual_range, least)
    # Only at a peak: past the end of a bright planet's track, its flank is in one frame alone.
    return bool(((leaps > limit) & (usual_range > 0) & (leaps == _highest_nearby(leaps))).any())


def _highest_nearby(image: Array) -> Array:
    """(y, x): within REACH along each axis, of values that are not negative."""
    for _ in range(REACH):
        for _ in range(2):
            padded = np.pad(image, ((1, 1), (0, 0)))
            image = np.maximum(np.maximum(padded[:-2], padded[2:]), image).T
    return image
