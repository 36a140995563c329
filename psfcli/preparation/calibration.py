"""Take darks and skies from raw frames and divide by a flat, where the frames bear them out."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, Index, equal_rows, evenly_chosen
from psfcli.backend.sharpness import roughness
from psfcli.doubts import Doubt
from psfcli.geometry.filters import binned, fill_nearest
from psfcli.geometry.sampling import cut_around
from psfcli.phrases import counted
from psfcli.preparation.centring import symmetry_centre
from psfcli.preparation.masters import (
    NORMALISED,
    UNTIMED,
    Exposures,
    Flat,
    Setup,
    agreeing_flats,
    by_time,
    has_lost,
    is_linear,
    is_same_setup,
    level_of,
    lit_level,
    master_darks,
    master_flat,
    median_of,
    same_time,
)
from psfcli.preparation.starlight import find_halos
from psfcli.runtime.context import Context
from psfcli.settings.shared import FALLBACK_FWHM

_SAME_SKY = 0.25  # relative; flats this close to the frames' level show the same sky
_FRAMES_FOR_LEVEL = 5
_HELD = 0.5  # of a background's level, that frames have if it is still in them
_ALL_HELD = 0.9
_CLEAR_FACTOR = 1.3  # between exposure times; the weather hides a smaller one
_FLAT_ERROR = 0.01  # relative; flats that differ by less put no flux in doubt
_SPECKLE = 4  # pixels


class _Sky(NamedTuple):
    """The `numbers` of some sky frames that were taken together, with one exposure time."""

    numbers: Index
    seconds: float
    start: float


class _Background(NamedTuple):
    """What might be subtracted, the `kinds` of calibration in it, and any warning of it."""

    image: Array | float
    kinds: frozenset[str] = frozenset()
    warning: str = ""


class Calibration:
    """Masters are medians. The `flats` are changed, and any of the three may be None.

    Skies count as one set until one of the `interruptions` (n,), the other frames' starts.
    `counts` has how many frames of each kind there are to use.
    """

    def __init__(
        self,
        context: Context,
        *,
        darks: Exposures | None,
        flats: Exposures | None,
        skies: Exposures | None,
        interruptions: Array,
    ) -> None:
        self._context = context
        self._darks = darks
        self._skies = skies
        self._sky_sets = _sky_sets(skies, interruptions) if skies else []
        self._master_darks: dict[Setup, dict[float, Array]] = {}
        self._choices: dict[Hashable, int] = {}  # so that later frames are treated alike
        sets = {"dark": darks, "flat": flats, "sky": skies}
        self.counts = {kind: len(timed.cube) for kind, timed in sets.items() if timed}
        with context.stage("calibrating"):
            self._flats = self._master_flats(flats) if flats else []

    def apply(self, frames: Exposures, *, role: str) -> set[str]:
        """In place. Pixels that the flat shows to be useless become NaN. Returns the kinds used."""
        sky_of = [self._nearest_sky(*each) for each in zip(frames.seconds, frames.starts)]
        setup_of = [frames.setups.index(setup) for setup in frames.setups]
        used: set[str] = set()
        for alike in equal_rows(np.column_stack([frames.seconds, sky_of, setup_of])):
            first = alike[0]
            key = (role, str(frames.seconds[first]), sky_of[first], frames.setups[first])
            with self._context.stage("calibrating"):
                options = self._backgrounds(frames.seconds[first], sky_of[first], key[-1])
                level = level_of(options[-1].image)
                holds = np.array([level_of(frames.cube[n]) > _HELD * level for n in alike])
            # A pipeline may have had some of the files, and not others.
            for is_held in np.unique(holds) if level > 0 else [None]:
                numbers = alike if is_held is None else alike[holds == is_held]
                used |= self._calibrate(frames.cube, numbers, options, key=(*key, is_held))
        return used

    def _calibrate(
        self, cube: Array, numbers: Index, options: list[_Background], *, key: tuple[Hashable, ...]
    ) -> set[str]:
        context = self._context
        with context.stage("calibrating"):
            example = cube[numbers[len(numbers) // 2]]
            if key not in self._choices:
                self._choices[key] = _best(example, options)
            background = options[self._choices[key]]
            if self._flats and (key[0], "flat") not in self._choices:
                light = _middle(example - background.image)
                self._settle_flat(light)
                self._choices[key[0], "flat"] = effect(light, light / _middle(self._flats[0].image))
        is_used = self._flats and self._choices[key[0], "flat"] != HARMS
        flat = self._flats[0].image if is_used else None
        used = set(background.kinds) | ({"flat"} if is_used else set())
        offered = options[-1].kinds | ({"flat"} if self._flats else set())
        for kind in sorted(offered - used):
            context.warn(
                f"the {kind} would make {key[0]} frames worse, and was not applied to those; "
                "they may have had it already"
            )
        context.warn(*filter(None, [background.warning]))

        def calibrate(number: int) -> None:
            with context.stage("calibrating"):
                cube[number] -= background.image
                if flat is not None:
                    cube[number] /= flat

        context.pool.map(calibrate, numbers)
        return used

    def _nearest_sky(self, seconds: float, start: float) -> int:
        """The number of a set, of the same exposure time if there is one; -1 without skies."""
        costs = [
            (not same_time(sky.seconds, seconds), np.nan_to_num(abs(sky.start - start), nan=np.inf))
            for sky in self._sky_sets
        ]
        return costs.index(min(costs)) if costs else -1

    def _backgrounds(self, seconds: float, sky_number: int, setup: Setup) -> list[_Background]:
        """From nothing to the one that the headers call for."""
        darks = self._dark_options(seconds, setup)
        options = [_Background(0.0), *darks]
        if self._skies:
            options.append(self._with_sky(seconds, self._sky_sets[sky_number], setup))
        if len(options) > 1:
            # A master may be only noise about a level, which a flat must not divide.
            options.insert(1, _Background(level_of(options[1].image)))
        return options

    def _with_sky(self, seconds: float, sky_set: _Sky, setup: Setup) -> _Background:
        assert self._skies
        numbers, sky_seconds, _ = sky_set
        sky = median_of(self._skies.cube, numbers)
        dark = self._dark(seconds, setup)
        own_dark = self._dark(sky_seconds, self._skies.setups[numbers[0]])
        kinds = dark.kinds | {"sky"}
        factor = np.float32(np.nan_to_num(seconds / sky_seconds, nan=1))
        if own_dark.kinds and has_lost(sky, own_dark.image):
            warning = "the skies are fainter than the dark, so they were taken to lack it"
            return _Background(dark.image + sky * factor, kinds, warning)
        if same_time(seconds, sky_seconds):
            return _Background(sky, kinds)  # which holds the dark too
        warning = f"skies of {sky_seconds:g} s were scaled to {seconds:g} s with any bias in them"
        image = dark.image + (sky - own_dark.image) * factor
        return _Background(image, kinds, "" if dark.kinds else f"{warning}; give --dark")

    def _dark(self, seconds: float, setup: Setup) -> _Background:
        return (self._dark_options(seconds, setup) or [_Background(0.0)])[-1]

    def _dark_options(self, seconds: float, setup: Setup) -> list[_Background]:
        """That of this exposure time; else the nearest, then it scaled or a line through two."""
        if self._darks is None:
            return []
        if setup not in self._master_darks:
            matching = [is_same_setup(setup, each) for each in self._darks.setups]
            self._master_darks[setup] = master_darks(self._darks, np.flatnonzero(matching))
        masters = self._master_darks[setup]
        kinds = frozenset({"dark"})
        if not masters:
            return []
        if UNTIMED in masters and not any(same_time(each, seconds) for each in masters):
            return [_Background(masters[UNTIMED], kinds)]
        if np.isnan(seconds) and len(masters.keys() - {0}) > 1:
            return [_Background(dark, kinds) for dark in masters.values()]
        nearest, *others = sorted(
            masters, key=lambda time: np.nan_to_num(abs(time - seconds), nan=-time)
        )
        dark = masters[nearest]
        if same_time(nearest, seconds) or not (nearest or others):
            return [_Background(dark, kinds)]
        remedy = "give --dark of that exposure time"
        as_it_is = f"darks of {nearest:g} s fit the frames of {seconds:g} s best unscaled; {remedy}"
        if others:
            current = (masters[others[0]] - dark) / (others[0] - nearest)
            modelled = _Background(dark + current * np.float32(seconds - nearest), kinds)
        else:
            scaled = f"darks of {nearest:g} s were scaled to {seconds:g} s; {remedy}"
            modelled = _Background(dark * np.float32(seconds / nearest), kinds, scaled)
        return [_Background(dark, kinds, as_it_is), modelled]

    def _master_flats(self, flats: Exposures) -> list[Flat]:
        """That of all the good flats; then, if they disagree, that of each group that agrees."""
        cube = flats.cube
        linear = np.zeros(len(cube), bool)
        levels = np.empty(len(cube))
        for number, seconds in enumerate(flats.seconds):
            linear[number] = is_linear(cube[number], flats.linear_limits[number])
            if lit_level(cube[number]) > NORMALISED[1]:
                cube[number] -= self._dark(seconds, flats.setups[number]).image
            levels[number] = lit_level(cube[number])
        if not levels.max() > 0:
            self._context.warn("the flats hold no light, and were not used")
            self.counts["flat"] = 0
            return []
        if not linear.all():
            past = counted(int(np.count_nonzero(~linear)), "flat")
            self._context.warn(f"{past} past the detector's linear range had to be left out")
        # Beside a finished flat, one that is all but dark is its map of errors.
        numbers = np.flatnonzero(linear & (levels > min(NORMALISED[0], levels.max() / 100)))
        if NORMALISED[0] < levels.max() < NORMALISED[1]:
            numbers = numbers[levels[numbers] > NORMALISED[0]]
        self.counts["flat"] = len(numbers)
        if not len(numbers):
            return []
        groups = agreeing_flats(cube, numbers)
        groups = [numbers, *groups] if len(groups) > 1 else groups
        return [master_flat(cube, group) for group in groups]

    def _settle_flat(self, light: Array) -> None:
        """Keep the one flat that leaves a frame's `light` (y, x) smoothest; else the pooled one."""
        pooled, *rivals = self._flats
        self._flats = [pooled]

        def beats(one: Flat, other: Flat) -> bool:
            return effect(light / _middle(other.image), light / _middle(one.image)) == HELPS

        for flat in rivals:
            others = [other for other in rivals if other is not flat]
            if all(beats(flat, other) and not beats(other, flat) for other in others):
                if not beats(pooled, flat):  # as it does if they differ by noise
                    self._flats = [flat]
                    self.counts["flat"] = flat.frames
                    self._context.warn(
                        f"the flats disagree: the frames bear out {flat.frames} of "
                        f"{pooled.frames}, and the rest were not used"
                    )
                self._doubt_flat(self._flats[0].disagreement)
                return
        # What is left is too smooth to show in the frames, but not to change a flux.
        scale = min(_SCALES[-1], *light.shape)
        misses = [binned(_middle(flat.image - pooled.image), scale) for flat in rivals]
        error = max((math.sqrt(np.mean(np.nan_to_num(each) ** 2)) for each in misses), default=0)
        self._doubt_flat(max(error, pooled.disagreement))

    def _doubt_flat(self, error: float) -> None:
        if error > _FLAT_ERROR:
            cause = "the flats disagree, and the frames do not tell which is right"
            self._context.doubt(Doubt("flux", error, cause, "name the right ones with --flat"))


def _middle(image: Array | float) -> Array:
    """The middle channel (y, x) of an image (wavelength, y, x)."""
    planes = np.atleast_3d(image)
    return planes[len(planes) // 2]


def _best(frame: Array, options: list[_Background]) -> int:
    """The last of the `options` that leaves a frame (wavelength, y, x) no worse than the rest."""
    best = 0
    for number, option in enumerate(options[1:], 1):
        before = _middle(frame - options[best].image)
        change = effect(before, _middle(frame - option.image))
        level = floor_of(_middle(option.image))
        share = _HELD if option.kinds else _ALL_HELD  # a bare level has no pattern to vouch for it
        is_held = level <= 0 or floor_of(_middle(frame)) > share * level
        if change == HELPS or (change != HARMS and is_held):
            best = number
    return best


def show_same_sky(flats: Exposures, frames: Exposures) -> bool:
    """Whether raw flats of the sky are as bright as raw frames, unlike those taken in twilight."""

    def level(each: Exposures, *, per_second: bool) -> float:
        numbers = evenly_chosen(len(each.cube), most=_FRAMES_FOR_LEVEL)
        levels = [level_of(each.cube[number]) for number in numbers]
        return float(np.median(levels / each.seconds[numbers] if per_second else levels))

    timed = bool(np.isfinite(flats.seconds).all() and np.isfinite(frames.seconds).all())
    theirs = level(flats, per_second=timed)
    return abs(level(frames, per_second=timed) - theirs) < _SAME_SKY * theirs


def are_on_one_scale(frames: Exposures, seconds: float) -> bool:
    """Whether the star is as bright in other exposures as in those of so many `seconds`."""

    def height(numbers: Index) -> float:
        chosen = numbers[evenly_chosen(len(numbers), most=_FRAMES_FOR_LEVEL)]
        images = [_middle(frames.cube[number]) for number in chosen]
        images = [np.nan_to_num(binned(each, min(_SPECKLE, *each.shape))) for each in images]
        return float(np.median([each.max() - np.median(each) for each in images]))

    ratios = np.nan_to_num(frames.seconds / seconds, nan=1)
    furthest = ratios[np.abs(np.log(ratios)).argmax()]
    if abs(np.log(furthest)) < np.log(_CLEAR_FACTOR):
        return False
    own, usual = (height(np.flatnonzero(same_time(ratios, each))) for each in (furthest, 1))
    return own > 0 < usual and abs(np.log(own / usual)) < abs(np.log(furthest)) / 3


def _sky_sets(skies: Exposures, interruptions: Array) -> list[_Sky]:
    visit = np.searchsorted(np.sort(interruptions), skies.starts)
    return [
        _Sky(numbers, float(skies.seconds[numbers[0]]), float(skies.starts[numbers].mean()))
        for alike in by_time(skies.seconds)
        for numbers in (alike[together] for together in equal_rows(visit[alike]))
    ]


# Whether frames bear a calibration out: one that belongs to them leaves them smoother

HELPS, NEITHER, HARMS = 1, 0, -1

_SCALES = (1, 4, 16)  # pixels: a detector's pattern, a glow, a gradient
_LEAST_SIDE = 8
_SIGMAS = 3
_ALIKE = 4  # pixels that share their roughness
_LEAST_CHANGE = 0.02  # of the variance
_ROUNDING = 1e-6  # of the largest value
_FLOOR = 5  # percentile of the pixels, which starlight hardly raises

_STAR_REACH = 30  # pixels
_SAME_PICTURE = 0.8  # correlation
_HALO_BLUR = 6  # σ, in pixels
_ONE_SIDED = 3  # a star's peak over the deepest hollow; a difference of speckles has both
_MOST_FLAGS = 16  # distinct values in a map of bad pixels


def effect(before: Array, after: Array) -> int:
    """What a step does to an image (y, x). It HELPS if it clearly smooths that at any scale.

    A noisy master roughens the finest scale, and may still be worth its glow.
    """
    changes = []
    for scale in _SCALES:
        if scale == 1 or min(before.shape) >= scale * _LEAST_SIDE:
            changes.append(_change(*(binned(each, scale) for each in (before, after))))
    return HELPS if HELPS in changes else min(changes)


def _change(before: Array, after: Array) -> int:
    old, new = (roughness(each).astype(np.float64) for each in (before, after))
    known = np.isfinite(old + new)
    if not known.any():
        return NEITHER
    old, new = old[known], new[known]
    # The logarithm keeps bright speckles and hot pixels from outvoting the rest.
    usual = max(np.median(np.abs(old)), _ROUNDING * np.nanmax(np.abs(before))) or 1
    gains = np.log((old**2 + usual**2) / (new**2 + usual**2))
    least = max(_SIGMAS * gains.std() * np.sqrt(_ALIKE / len(gains)), _LEAST_CHANGE)
    return int(np.sign(gains.mean())) if abs(gains.mean()) > least else NEITHER


def floor_of(image: Array) -> float:
    """The level of the darkest parts of an image (y, x), without their noise."""
    coarse = binned(image, min(_SCALES[1], *image.shape))
    return (
        float(np.percentile(np.nan_to_num(coarse[~np.isnan(coarse)]), _FLOOR))
        if np.isfinite(coarse).any()
        else 0
    )


def is_map_of_flags(image: Array) -> bool:
    """Whether an image (y, x) holds a few whole numbers, as a map of bad pixels does."""
    values = np.unique(image[np.isfinite(image)])
    return 1 < len(values) <= _MOST_FLAGS and bool((values == values.round()).all())


def shows_the_star(image: Array, frame: Array) -> bool:
    """Whether an image (y, x) is a picture of the star in a `frame`, as a result would be."""
    height, width = frame.shape
    halos = find_halos(frame, FALLBACK_FWHM)
    # A halo that fills the frame does not stand out.
    star = halos[0] if halos else symmetry_centre(frame, width / 2, height / 2, fwhm=FALLBACK_FWHM)
    if star:
        x, y = star[:2]
        ours, theirs = (
            fill_nearest(cut_around(each, x, y, half=_STAR_REACH)).astype(np.float64)
            for each in (frame, image)
        )
        ours -= np.median(ours)
        theirs -= np.median(theirs)
        product = np.vdot(ours, theirs)
        if product > _SAME_PICTURE * np.linalg.norm(ours) * np.linalg.norm(theirs):
            # A true sky matches the detector's pattern and glow as well, but leaves the star.
            left = ours - theirs * product / np.vdot(theirs, theirs)
            left = ndimage.gaussian_filter(left, _HALO_BLUR)
            left -= np.median(left)
            return bool(left.max() <= -_ONE_SIDED * left.min())
    return False
