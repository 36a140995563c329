"""Follow the star through one channel's frames, and through other frames of that channel."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, evenly_chosen, finite_median, not_blank
from psfcli.geometry.shifting import shifted, square_round
from psfcli.preprocess.detail import binned
from psfcli.preprocess.registration import Match, RoughMatcher, Template, Window, window_half
from psfcli.preprocess.star import Halo, find_halos
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release, walk

_SAMPLE_FRAMES = 25  # make the template, and the median frame
_SAMPLE_VALUES = 2**24  # but fewer if they are large
_FEWEST_IN_SAMPLE = 5
_CANDIDATES = 9  # for the typical frame
_LARGEST_ERROR = 0.1  # FWHM; a fit that is less sure has not found the star
_NEAR_HINT = 10  # FWHM, within which a halo is that of the star that was named
_FEWEST_FOR_MODEL = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One point of the star's pattern, near the star, in each of some `frames` (frame, y, x).

    places: (frame, 2), x and y; NaN where the pattern is not.
    gain, misfit, error: (frame,), as in a Match.
    found: (frame,), where the place is good to a fraction of a pixel.
    """

    frames: Array
    places: Array
    gain: Array
    misfit: Array
    error: Array
    found: Mask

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
        whole = self.median

        def model(number: int) -> Array:
            if not self.found[number]:
                return np.zeros_like(whole)
            return self.starlight_at(self.places[number], self.gain[number])

        return model

    def starlight_at(self, place: Array, gain: float) -> Array:
        """(y, x): the median frame times a `gain`, with its point moved to a `place` (x, y)."""
        whole = self.median
        moved = shifted(whole, source=tuple(self.anchor), target=tuple(place), shape=whole.shape)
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
            self.halos = _hinted_first(typical, hint, fwhm)
            self._place = np.array(self.halos[0]) if self.halos else default
            self._rough = RoughMatcher(typical, fwhm, stars=self.halos)
            own = Window(typical, *self._place, fwhm=fwhm, half=self._half)
            windows = self._sample_windows(frames) or [own]
            self._template = Template(windows, fwhm=fwhm, half=self._half)

    def track(self, frames: Array, *, other_star: bool = False) -> Track:
        """In frames (frame, y, x) of any shape. An `other_star`'s speckles get new weights."""
        template = self._template
        if other_star:
            with self._context.stage("registering"):
                if windows := self._sample_windows(frames):
                    template = copy.copy(template)
                    template.weigh_for(windows)

        def match(number: int) -> Match:
            with self._context.stage("registering"):
                window = self._window(frames, number)
                return template.match(window, window.start) if window else Match(np.nan, np.nan)

        x, y, gain, misfit, error = np.transpose(self._context.pool.map(match, range(len(frames))))
        return Track(
            frames=frames,
            places=np.column_stack([x, y]),
            gain=gain,
            misfit=misfit,
            error=error,
            found=error < _LARGEST_ERROR * self._fwhm,
        )

    def _window(self, frames: Array, number: int) -> Window | None:
        frame = frames[number]
        place = self._place + self._rough.offset(frame)
        window = None
        if np.isfinite(place).all():
            window = Window(frame, *place, fwhm=self._fwhm, half=self._half)
        release(frames)
        return window

    def _sample_windows(self, frames: Array) -> list[Window]:
        numbers = evenly_chosen(len(frames), most=_SAMPLE_FRAMES)

        def window_of(number: int) -> Window | None:
            with self._context.stage("registering"):
                return self._window(frames, number)

        return [window for window in self._context.pool.map(window_of, numbers) if window]


def median_frame(
    frames: Array, places: Array, numbers: Index, *, gain: Array | None = None
) -> Array:
    """(y, x): of some of the frames, over any `gain`, with their `places` moved to the median."""
    target = tuple(np.median(places[numbers], axis=0))
    shape = frames.shape[1:]
    most = np.clip(_SAMPLE_VALUES // frames[0].size, _FEWEST_IN_SAMPLE, _SAMPLE_FRAMES)
    chosen = numbers[evenly_chosen(len(numbers), most=int(most))]
    sample = np.empty((len(chosen), *shape), np.float32)
    for row, number in zip(sample, chosen):
        row[:] = shifted(frames[number], source=tuple(places[number]), target=target, shape=shape)
        if gain is not None:
            row /= gain[number]
        release(frames)
    return finite_median(sample)


def live_frames(frames: Array) -> Mask:
    """(frame,): those of some frames (frame, y, x) that are not blank."""
    return np.concatenate([not_blank(frames[rows]) for rows in walk(frames)])


def typical_frame(frames: Array, fwhm: float) -> Array:
    """One of median contrast, which is neither clouded out nor glaring."""
    live = np.flatnonzero(live_frames(frames))
    numbers = live[evenly_chosen(len(live), most=_CANDIDATES)]
    factor = max(1, min(round(fwhm), *frames.shape[1:]))
    contrasts = [np.nanstd(binned(frames[number], factor), dtype=float) for number in numbers]
    typical = frames[numbers[np.argsort(contrasts)[len(numbers) // 2]]].copy()
    release(frames)
    return typical


def _hinted_first(frame: Array, hint: Array | None, fwhm: float) -> list[Halo]:
    """The bright stars of a frame, after any fainter one that is near the `hint` (x, y)."""
    halos = find_halos(frame, fwhm)
    if hint is None:
        return halos
    half = round(_NEAR_HINT * fwhm)
    for x, y in find_halos(square_round(frame, *hint, half=half), fwhm)[:1]:
        near = Halo(x + round(hint[0]) - half, y + round(hint[1]) - half)
        if all(math.dist(near, halo) > half / 2 for halo in halos):
            halos.append(near)
    return sorted(halos, key=lambda halo: math.dist(halo, hint))
