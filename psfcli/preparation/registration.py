"""Where the star lies in each frame, relative to the others.

Whole frames are first matched by cross-correlation. The speckles round the star are then fitted by
least squares to the sequence's median, each weighted by how steady it is. Speckles move with the
star, while what leaks past a coronagraph does not, and so gets little weight.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from psfcli.arrays import (
    Array,
    Index,
    Mask,
    evenly_chosen,
    finite_mean,
    finite_median,
    ratio,
    robust_spread,
)
from psfcli.backend.matching import robust_fit
from psfcli.backend.resampling import Splines
from psfcli.geometry.filters import binned
from psfcli.geometry.resample import shift_image, zoom_matrix
from psfcli.geometry.sampling import cut_around, parabolic_peak
from psfcli.observation import live_frames
from psfcli.preparation.median_frame import MedianFrame
from psfcli.preparation.starlight import (
    box_mean,
    halos_by_hint,
    median_frame,
    near_gaps,
    speckles,
    typical_frame,
    variability,
)
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import side_by_side, threads_for_frames

_TEMPLATE_FRAMES = 25
_LARGEST_ERROR = 0.1  # FWHM; a fit that is less sure has not found the star
_STILL = 0.25  # FWHM
_SURE_MATCH = 0.2  # the relative error of a frame's brightness
_JITTER = 1.5  # times those bounds, for the other frames of a sequence that hardly moves
_MOSTLY = 0.7  # of the frames; in a smeared median, a few would match by chance
_FEWEST_FOR_MODEL = 3
_ALIKE = 0.5  # of the median frame's speckles


@dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One point of the star's pattern, near the star, in each of some `frames` (frame, y, x).

    places: (frame, 2), x and y; NaN where the pattern is not.
    gain, error: (frame,), as in a Match.
    found: (frame,), where the place is good to a fraction of a pixel.
    is_outshone: whether something else in the frames is brighter than the star.
    """

    frames: Array
    places: Array
    gain: Array
    error: Array
    found: Mask
    is_outshone: bool = False

    @classmethod
    def lost(cls, frames: Array) -> "Track":
        """That of frames which cannot be registered."""
        unknown = np.full(len(frames), np.nan)
        return cls(
            frames=frames,
            places=np.column_stack([unknown, unknown]),
            gain=unknown,
            error=np.full(len(frames), np.inf),
            found=np.zeros(len(frames), bool),
        )

    @functools.cached_property
    def anchor(self) -> Array:
        """(x, y): the point's median place."""
        return np.median(self.places[self.found], axis=0)

    @functools.cached_property
    def median(self) -> Array:
        """(y, x): the usual frame, with the point at its `anchor`. Some frames must be `found`."""
        return median_frame(self.frames, self.places, np.flatnonzero(self.found), gain=self.gain)

    def starlight(self) -> Callable[[int], Array] | None:
        """From a frame's number to what the median frame says it holds; None if they are few."""
        if np.count_nonzero(self.found) < _FEWEST_FOR_MODEL:
            return None
        whole = self.median  # before threads ask for it

        def model(number: int) -> Array:
            if not self.found[number]:
                return np.zeros_like(whole)
            return self.starlight_at(self.places[number], self.gain[number])

        return model

    def starlight_at(self, place: Array, gain: float) -> Array:
        """(y, x): the median frame times a `gain`, with its point moved to a `place` (x, y)."""
        whole = self.median
        moved = shift_image(
            whole, source=tuple(self.anchor), target=tuple(place), shape=whole.shape
        )
        return moved * np.float32(gain)


class Tracker:
    """Learns the star's pattern from frames (frame, y, x) that are not all blank.

    `halos` are the bright stars in the frames. The one that is followed comes first: the one near
    any `hint` (x, y), else the brightest. If none shows, the pattern round the `default` is used.
    """

    def __init__(
        self, frames: Array, context: Context, *, fwhm: float, hint: Array | None, default: Array
    ) -> None:
        self._context = context
        self._fwhm = fwhm
        self._half = window_half(frames.shape[1:], fwhm)
        with context.stage("registering"):
            typical = typical_frame(frames, fwhm)
            live = np.flatnonzero(live_frames(frames))
            changes = variability(frames, np.zeros((len(frames), 2)), live, fwhm=fwhm, like=typical)
            self.halos = halos_by_hint(typical, hint, fwhm, changes)
            self._is_outshone = self.halos[:1] != halos_by_hint(typical, hint, fwhm, None)[:1]
            self._place = np.array(self.halos[0]) if self.halos else default
            self._rough = RoughMatcher(typical, fwhm, stars=self.halos)
            self._frames = frames
            self._is_still = _still_frames(frames, live, self._place, fwhm=fwhm)
            own = Window(typical, *self._place, fwhm=fwhm, half=self._half)
            windows = self._sample_windows(frames) or [own]
            self._template = Template(windows, fwhm=fwhm, half=self._half)

    def track(self, frames: Array, *, other_star: bool = False) -> Track:
        """In frames (frame, y, x) of any shape. An `other_star`'s speckles get new weights."""
        template = self._template
        largest = _LARGEST_ERROR * self._fwhm
        if other_star:
            with self._context.stage("registering"):
                if windows := self._sample_windows(frames):
                    template = copy.copy(template)
                    template.weigh_for(windows)

        # Among frames that lie still, one that seems to have jumped is more likely misled.
        is_steady = frames is self._frames and self._is_still.any()

        def match(number: int) -> Match:
            with self._context.stage("registering"):
                window = self._window(frames, number)
                found = template.match(window, window.start) if window else Match(np.nan, np.nan)
                is_near = math.dist(found[:2], self._place) < self._fwhm
                is_trusted = found.error < (largest if is_near else largest / 2)
                if is_trusted and (is_near or not is_steady):
                    return found
                # A bright disc, as it turns, may have misled the rough match.
                window = Window(frames[number], *self._place, fwhm=self._fwhm, half=self._half)
                unmoved = template.match(window, window.start)
                bound = min(largest, found.error) / 2
                if is_steady:
                    bound = min(largest, 2 * found.error)
                return unmoved if unmoved.error < bound else found

        x, y, gain, error = np.transpose(
            side_by_side(match, range(len(frames)), most=threads_for_frames(frames[0].size))
        )
        return Track(
            frames=frames,
            places=np.column_stack([x, y]),
            gain=gain,
            error=error,
            found=error < largest,
            is_outshone=self._is_outshone,
        )

    def _window(self, frames: Array, number: int) -> "Window | None":
        frame = frames[number]
        is_still = frames is self._frames and self._is_still[number]
        place = self._place + (0 if is_still else self._rough.offset(frame))
        if np.isnan(place).any():
            return None
        return Window(frame, *place, fwhm=self._fwhm, half=self._half)

    def _sample_windows(self, frames: Array) -> list["Window"]:
        numbers = evenly_chosen(len(frames), most=_TEMPLATE_FRAMES)

        def window_of(number: int) -> Window | None:
            with self._context.stage("registering"):
                return self._window(frames, number)

        windows = side_by_side(window_of, numbers, most=threads_for_frames(frames[0].size))
        return [window for window in windows if window]


def _still_frames(frames: Array, live: Index, star: Array, *, fwhm: float) -> Mask:
    """(frame,): those whose speckles match as they lie. A rough match might follow a companion."""
    places = np.broadcast_to(star, (len(frames), 2))
    fit = MedianFrame(frames, places, live, fwhm=fwhm).compare(frames, places)

    def matches(slack: float) -> Mask:
        is_near = np.hypot(*fit.shift.T) < slack * _STILL * fwhm
        is_sure = fit.error < _SURE_MATCH * fit.speckles
        # If the star jumps halfway, the median has half of it at each place, and all frames match.
        return is_near & is_sure & (fit.speckles > _ALIKE / slack) & (fit.speckles < 1 + _ALIKE)

    return matches(1) & (matches(_JITTER)[live].mean() > _MOSTLY)


# Matching one frame

_ROUGH_BOX = 7  # binned pixels, or about 3.5 FWHM
_COUNTED = (2, 12)  # times the noise: fainter detail is ignored, and brighter counts no more
_NOISE_ROWS = 32
_CHANCE = 10  # over the root of the pixels: a correlation that noise alone does not reach
_SURE_CORRELATION = 0.5

_WINDOW = 16  # FWHM from the star
_LEAST_WINDOW = 40  # pixels
_ROUNDS = 3  # of making the template and fitting to it
_MOST_STEPS = 12
_SETTLED = 0.003  # pixels
_LONGEST_STEP = 0.3  # FWHM
_WEIGHT_BLUR = 2  # FWHM across which the misfits are averaged
_FAINT = 20  # percentile of the template's power; less may be the detector's pattern
_MODEL_ERROR = 1e-4  # of a speckle's power, which is left even when frames agree
_SLOPE_STEP = 0.05  # pixels


class Match(NamedTuple):
    """A frame against the template: where the template's middle lies in it, and how it fits.

    gain: its speckles' brightness over the template's.
    error: of x and of y, in pixels.
    """

    x: float
    y: float
    gain: float = np.nan
    error: float = np.inf


class RoughMatcher:
    """Finds the pattern of one frame (y, x) anywhere in others, to a fraction of the FWHM.

    If there are `stars` (x, y), only the pattern round them counts.
    """

    def __init__(self, frame: Array, fwhm: float, *, stars: Sequence[Sequence[float]] = ()) -> None:
        self._factor = max(1, min(round(fwhm / 2), min(frame.shape) // _ROUGH_BOX))
        self._pattern = self._simplified(frame)
        if stars:
            rows, columns = self._factor * np.indices(self._pattern.shape)
            distances = np.min([np.hypot(columns - x, rows - y) for x, y in stars], axis=0)
            self._pattern[distances > window_half(frame.shape, fwhm)] = 0
        self._transforms: dict[tuple[int, ...], Array] = {}

    def offset(self, frame: Array) -> Array:
        """(dx, dy) from a point of the pattern to the same in a frame; NaN if it is not there."""
        other = self._simplified(frame)
        lengths = np.add(other.shape, self._pattern.shape)
        shape = tuple(fft.next_fast_len(int(length), real=True) for length in lengths)
        if shape not in self._transforms:
            self._transforms[shape] = fft.rfft2(self._pattern[::-1, ::-1], shape)
        products = fft.irfft2(fft.rfft2(other, shape) * self._transforms[shape], shape)
        correlation = products.max() / (np.linalg.norm(other) * np.linalg.norm(self._pattern) or 1)
        least = min(_CHANCE / np.sqrt(min(other.size, self._pattern.size)), _SURE_CORRELATION)
        if correlation < least:
            return np.full(2, np.nan)
        return (parabolic_peak(products) - np.array(self._pattern.shape[::-1]) + 1) * self._factor

    def _simplified(self, frame: Array) -> Array:
        """Neither the detector's faint pattern nor a bright companion outvotes the speckles."""
        small = binned(frame, self._factor).astype(np.float32)
        detail = np.nan_to_num(small - box_mean(small, _ROUGH_BOX))
        bends = np.diff(frame[:: len(frame) // _NOISE_ROWS + 1], 2)
        pixel_noise = robust_spread(bends[bends != 0]) / np.sqrt(6)
        lowest, highest = np.multiply(_COUNTED, pixel_noise / self._factor).astype(np.float32)
        return (detail.clip(-highest, highest) - detail.clip(-lowest, lowest)) / highest


class Window:
    """The speckles round a rough place (x, y) of the star in a frame (y, x)."""

    def __init__(self, frame: Array, x: float, y: float, *, fwhm: float, half: int) -> None:
        margin = int(2 * fwhm) + 1  # room to move in
        self._corner = np.array([round(x), round(y)]) - half - margin
        part = cut_around(frame, x, y, half=half + margin)
        image = speckles(part, fwhm)
        # Beside a gap, such as a saturated core, the filter leaves a rim that would not move.
        gaps = np.isnan(part)
        if gaps.any():
            gaps &= np.isfinite(
                cut_around(np.broadcast_to(0, frame.shape), x, y, half=half + margin)
            )
            image[near_gaps(gaps, fwhm)] = np.nan
        self._splines = Splines(image[None])
        self.start = Match(x, y)

    def at(self, match: Match, dx: Array, dy: Array) -> Array:
        """Its values at offsets (n,) from a place in the frame."""
        x, y = match[:2] - self._corner
        return self._splines.sample(dx, dy, zoom_matrix(1, (x, y)))[0]


def window_half(shape: Sequence[int], fwhm: float) -> int:
    """How far from the star a Window reaches, in frames of this shape."""
    return int(min(max(_WINDOW * fwhm, _LEAST_WINDOW), max(shape) // 2))


class Template:
    """The median speckles of some `windows`, which reach `half` pixels, and the weight of each."""

    def __init__(self, windows: Sequence[Window], *, fwhm: float, half: int) -> None:
        self._fwhm = fwhm
        self._side = 2 * half + 1
        self._dy, self._dx = np.indices((self._side, self._side), float).reshape(2, -1) - half
        matches = [window.start._replace(gain=1) for window in windows]
        for number in range(_ROUNDS):
            if number:
                matches = self._matches(windows, matches)
            aligned = self._aligned(windows, matches)
            self._set_pattern(finite_median(aligned))
            self._weigh(aligned)

    def weigh_for(self, windows: Sequence[Window]) -> None:
        """Take the weights from what it leaves of other windows, such as another star's."""
        matches = [window.start for window in windows]
        for _ in range(_ROUNDS - 1):
            matches = self._matches(windows, matches)
            self._weigh(self._aligned(windows, matches))

    def match(self, window: Window, start: Match) -> Match:
        """By Gauss-Newton steps from a `start`, which is all it returns if the fit fails."""
        match = start
        for _ in range(_MOST_STEPS):
            fit = robust_fit(window.at(match, self._dx, self._dy), self._weights, self._design)
            if fit is None:
                return Match(start.x, start.y)
            terms, variances, scatter = fit
            gain = terms[0]
            if not gain > 0:
                return Match(start.x, start.y)
            longest = _LONGEST_STEP * self._fwhm
            step = (-terms[1:] / gain).clip(-longest, longest)
            match = Match(
                match.x + step[0],
                match.y + step[1],
                gain=gain,
                # Misfits are alike across a resolution element.
                error=self._fwhm * scatter / gain * math.sqrt(abs(variances[1:].sum()) / 2),
            )
            if np.abs(step).max() < _SETTLED:
                break
        return match

    def _matches(self, windows: Sequence[Window], starts: Sequence[Match]) -> list[Match]:
        return side_by_side(
            lambda pair: self.match(*pair),
            zip(windows, starts),
            most=threads_for_frames(self._side**2),
        )

    def _aligned(self, windows: Sequence[Window], matches: Sequence[Match]) -> Array:
        """(window, point), each over its gain; NaN for one that has none."""
        pairs = zip(windows, matches)
        rows = [window.at(match, self._dx, self._dy) / match.gain for window, match in pairs]
        return np.array(rows, np.float32)

    def _set_pattern(self, values: Array) -> None:
        splines = Splines(values.reshape(1, self._side, self._side))
        middle = self._side // 2

        def moved(dx: float, dy: float) -> Array:
            return splines.sample(self._dx, self._dy, zoom_matrix(1, (middle + dx, middle + dy)))[0]

        along_x = (moved(_SLOPE_STEP, 0) - moved(-_SLOPE_STEP, 0)) / (2 * _SLOPE_STEP)
        along_y = (moved(0, _SLOPE_STEP) - moved(0, -_SLOPE_STEP)) / (2 * _SLOPE_STEP)
        self._pattern = np.array([values, along_x, along_y])

    def _weigh(self, aligned: Array) -> None:
        def local_power(values: Array) -> Array:
            squares = values.reshape(self._side, self._side).astype(np.float64) ** 2
            known = np.isfinite(squares)
            blur = _WEIGHT_BLUR * self._fwhm / 2
            total, share = ndimage.gaussian_filter(
                [np.nan_to_num(squares), known], blur, axes=(1, 2)
            )
            return ratio(total, share).ravel()

        usable = np.isfinite(self._pattern).all(axis=0)
        power = local_power(self._pattern[0])
        # Not their median: a disc or a planet that turns is at a place in only some frames.
        misfits = np.sqrt(finite_mean((aligned - self._pattern[0]) ** 2, axis=0))
        variance = local_power(misfits) + _MODEL_ERROR * power
        if usable.any():
            variance += np.percentile(power[usable], _FAINT)
        self._weights = ratio(usable, np.sqrt(variance), otherwise=0).astype(np.float32)
        self._design = np.nan_to_num(self._pattern) * self._weights
