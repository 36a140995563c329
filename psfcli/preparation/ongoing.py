"""Prepare frames as they arrive, by what `prepare_sequence` learnt from a sample of them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask, finite_median, not_blank
from psfcli.geometry.filters import binned
from psfcli.geometry.sampling import cut_around
from psfcli.preparation.assembly import assemble
from psfcli.preparation.cleaning import BadPixelModel
from psfcli.preparation.frames import Frames
from psfcli.preparation.median_frame import MedianFrame, reach_of
from psfcli.preparation.nods import SKY_FRAMES, find_nods
from psfcli.preparation.registration import Track, Tracker
from psfcli.preparation.selection import BLANK, quality_of, select_frames
from psfcli.preparation.sequence import Sequence
from psfcli.runtime.context import Context
from psfcli.settings.shared import InputSettings

SAMPLE_EXPOSURES = 32  # that the star, its nods and the bad pixels are learnt from
_REMEMBERED = 64  # exposures, which say what is usual
_JUMP = 0.15  # FWHM, from which one frame is shifted though the sample needed no registering


class NewFrames(NamedTuple):
    """A `cube` (time, wavelength, y, x); and for each exposure why it is left out, or "".

    `brightness` and `misfit` (time,) are over the usual exposure's.
    """

    cube: Array
    reasons: Array
    brightness: Array
    misfit: Array


class OngoingPreparation:
    """From a sample's calibrated `raw` cube, which is changed, and the same `sample` prepared."""

    def __init__(
        self, raw: Array, sample: Sequence, settings: InputSettings, context: Context
    ) -> None:
        self._settings = settings
        self._context = context
        self._grid = sample.grid
        self._fwhm = sample.widths.typical
        self.nods = Nodding(raw, sample)
        self._channels = [
            _Channel(raw[:, number], sample, number, settings, context)
            for number in range(raw.shape[1])
        ]
        side = 2 * min(reach_of(self._fwhm), max(sample.grid.shape) // 2) + 1
        self._recent = np.empty((0, side, side), np.float32)
        self._factors = np.empty(0)

    def prepared(self, frames: Frames) -> NewFrames:
        """Of calibrated frames, which are used up."""
        other_star = frames.role != "science"
        if not other_star:
            self.nods.subtract_sky(frames.cube, frames.blank)
        frames.places = np.empty(frames.stated.shape)
        for number, channel in enumerate(self._channels):
            track = channel.mend(frames.cube[:, number], other_star=other_star)
            frames.places[:, number] = channel.places(track, frames.stated[:, number])
        frames.blank_saturated(self._context)
        each_alone = [(frames, number) for number in np.arange(len(frames.cube))[:, None]]
        cube = assemble(each_alone, self._grid, self._context)
        reasons = np.where(frames.blank, BLANK, "").astype(object)
        brightness, misfit = np.full((2, len(cube)), np.nan)
        new = NewFrames(cube, reasons, brightness, misfit)
        if not (other_star or frames.blank.all()):
            self._judge(new, np.flatnonzero(~frames.blank), frames.factors)
        return new

    def _judge(self, new: NewFrames, live: Array, factors: Array) -> None:
        """Each exposure is judged once, among those that came just before it."""
        half = self._recent.shape[1] // 2
        middle = new.cube[live, new.cube.shape[1] // 2]
        parts = [cut_around(frame, *self._grid.center, half=half) for frame in middle]
        recent = np.concatenate([self._recent, parts])
        factors = np.concatenate([self._factors, factors[live]])
        self._recent, self._factors = recent[-_REMEMBERED:], factors[-_REMEMBERED:]

        places = np.full((len(recent), 2), half)
        usual = MedianFrame(recent, places, np.arange(len(recent)), fwhm=self._fwhm)
        none = np.zeros(len(recent), bool)
        quality = quality_of(
            [usual.compare(recent, places)], factors=factors, blank=none, repeated=none
        )
        verdicts = select_frames(quality, rule=self._settings.reject, angles=None)
        own = slice(-len(live), None)
        new.reasons[live] = verdicts.reasons[own]
        new.brightness[live] = quality.brightness[own]
        new.misfit[live] = quality.misfit[own]
        if not self._settings.no_scale:
            new.cube[live] /= np.float32(verdicts.transmission[own, None, None, None])


class Nodding:
    """Each frame of a nodded star loses the median of the latest frames at the other nods.

    It starts from a sample's `raw` cube, which loses its sky too.
    """

    def __init__(self, raw: Array, sample: Sequence) -> None:
        fwhm, blank = sample.widths.typical, sample.science.blank
        self._factor = max(1, round(fwhm))
        self._coarse: deque[Array] = deque(maxlen=SAMPLE_EXPOSURES)
        self._latest: list[deque[Array]] = []
        self._nod = -1
        self._sky = np.zeros(0)
        live = np.flatnonzero(~blank)
        nods = (
            find_nods(raw[:, raw.shape[1] // 2], live, fwhm=fwhm) if sample.findings.nods else None
        )
        if nods:
            own_frames = (raw[live[nods.number == nod]] for nod in range(len(nods.places)))
            self._latest = [deque(each, SKY_FRAMES) for each in own_frames]
            self.subtract_sky(raw, blank)
            self._coarse.clear()

    def has_new_nod(self) -> bool:
        """Whether the latest frames show the star at more places than the sample did."""
        if not self._coarse:
            return False
        nods = find_nods(np.array(self._coarse), np.arange(len(self._coarse)), fwhm=1)
        return nods is not None and len(nods.places) > len(self._latest)

    def subtract_sky(self, cube: Array, blank: Mask) -> None:
        """In place, from calibrated frames (time, wavelength, y, x), if the sample was nodded."""
        for number in np.flatnonzero(~blank):
            coarse = self._coarsened(cube[number])
            self._coarse.append(coarse)
            if not self._latest:
                continue
            changes = [np.nanstd(coarse - self._coarsened(each[-1])) for each in self._latest]
            nod = int(np.argmin(changes))
            if nod != self._nod:
                others = self._latest[:nod] + self._latest[nod + 1 :]
                self._sky = finite_median(np.array([frame for each in others for frame in each]))
                self._nod = nod
            self._latest[nod].append(np.array(cube[number]))
            cube[number] -= self._sky

    def _coarsened(self, exposure: Array) -> Array:
        frame = exposure[len(exposure) // 2]
        return binned(frame, min(self._factor, *frame.shape))


class _Channel:
    """As in `prepare`, gross damage goes before a frame is registered, and the rest once it is."""

    def __init__(
        self,
        frames: Array,
        sample: Sequence,
        number: int,
        settings: InputSettings,
        context: Context,
    ) -> None:
        prepared = sample.science
        stars = prepared.centers[:, number]
        fwhm = sample.widths.each[number]
        sharpest = sample.widths.sharpest[number]
        self._correction = np.median((prepared.places - prepared.stated)[:, number], axis=0)
        self._least_shift = 0 if sample.findings.registered else _JUMP * fwhm
        self._is_damaged = bool(prepared.filled.any() or prepared.blanked.any())
        self._aligning = not settings.no_align
        self._gross: BadPixelModel | None = None
        self._fine: BadPixelModel | None = None
        self._tracker: Tracker | None = None
        if not not_blank(frames).any():
            return
        sigma = settings.clean_sigma
        if not settings.no_clean:
            self._gross = BadPixelModel(frames, None, sigma=sigma, fwhm=sharpest)
            for frame in frames if self._is_damaged else ():
                self._gross.mend(frame, np.isnan(frame), None)
        star = np.median(stars, axis=0)
        tracker = Tracker(frames, context, fwhm=fwhm, hint=star, default=star)
        self._sample = tracker.track(frames)
        if not self._sample.found.any():
            return
        self._tracker = tracker
        self._to_star = np.median((stars - self._sample.places)[self._sample.found], axis=0)
        if self._gross and (model := self._sample.starlight()):
            self._fine = BadPixelModel(frames, model, sigma=sigma, fwhm=sharpest)

    def mend(self, frames: Array, *, other_star: bool) -> Track | None:
        """Clean frames (frame, y, x) in place. None if there is no pattern to register them by."""
        bad = np.isnan(frames)
        damaged = []
        if self._gross and self._gross.shape == frames.shape[1:]:
            damaged = [
                number
                for number, frame in enumerate(frames)
                if self._is_damaged or self._gross.matters_in(frame)
            ]
            for number in damaged:
                self._gross.mend(frames[number], bad[number], None)
        if self._tracker is None:
            return None
        track = self._tracker.track(frames, other_star=other_star)
        if self._fine and not other_star:
            for number in (each for each in damaged if track.found[each]):
                starlight = self._sample.starlight_at(track.places[number], track.gain[number])
                self._fine.mend(frames[number], bad[number], starlight)
        return track

    def places(self, track: Track | None, stated: Array) -> Array:
        """What to shift to the grid's centre (frame, 2), given where the star is `stated` to be."""
        corrected = stated + self._correction
        if track is None or not self._aligning:
            return corrected
        stars = track.places + self._to_star
        has_moved = track.found & (np.hypot(*(stars - corrected).T) > self._least_shift)
        return np.where(has_moved[:, None], stars, corrected)
