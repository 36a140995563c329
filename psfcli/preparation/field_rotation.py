"""What the field's rotation says of the star: the sky turns about it, and its speckles do not.

So a source that turns with the sky is not the star, however bright it is. Angles here are those by
which a frame as it lies on the detector is turned counter-clockwise to put north up.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Index, evenly_chosen, robust_spread
from psfcli.geometry.resample import rescale
from psfcli.geometry.sampling import cut_around, parabolic_peak
from psfcli.preparation.centring import Centre, symmetry_centre
from psfcli.preparation.registration import Track
from psfcli.preparation.starlight import box_mean, median_frame, speckles

ARC = "the arc of a companion"

_ARC_FRAMES = (5, 16)  # the fewest that fix an arc and its error, and the most that are used
_REACH = 32  # FWHM from the star's rough place
_RIVAL = (2, 0.25)  # FWHM from the source, beyond which nothing has this share of its height
_LEAST_MOTION = 0.2  # FWHM; a speckle under the source moves its peak by less
_PEAK_ERROR = 0.005  # FWHM
_TURNING = 4  # errors by which the radius must exceed 0; a star's jitter does not
_CURVED = (16, 6)  # χ² by which an arc must beat a straight drift, and may trail a free curve
_RADIUS_ERROR = 0.04  # relative: the source pulls the registration a little, and angles err
_AGREEMENT = 3  # errors
_CONFIRMING = 2  # errors; further out, a bright source's smeared halo is symmetric by chance
_CENTRAL = 0.4  # of the source's own distance from the middle of the frame


class Arc(NamedTuple):
    """The `centre` that a bright source turns about, and the source's mean `place` (x, y).

    Both are in the pixels of the median frame. If registration has followed the source, `stars`
    (frame, 2) are the centre's places; it may then be a bare star that drifts, and only a path
    that `is_telling` says otherwise: one that is curved as the angles require, or that leads round
    the middle of the frame, where observers put the star.
    """

    centre: Centre
    place: tuple[float, float]
    is_telling: bool
    stars: Array | None = None


def find_arc(frames: Array, places: Array, angles: Array | None, *, fwhm: float) -> Arc | None:
    """That of a source that outshines all else in frames (frame, y, x); None if none turns.

    `places` (frame, 2) are those that they are registered by, and NaN for a frame that is not.
    """
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    if angles is None or len(known) < _ARC_FRAMES[0]:
        return None
    numbers = known[evenly_chosen(len(known), most=_ARC_FRAMES[1])]
    turns = np.exp(-1j * np.radians(angles - angles[numbers[len(numbers) // 2]]))
    # The two that are turned furthest apart settle most sequences.
    ends = numbers[[np.angle(turns[numbers]).argmin(), np.angle(turns[numbers]).argmax()]]
    peaks = _peaks(frames, places, ends, fwhm=fwhm)
    if peaks is None or abs(peaks[1] - peaks[0]) < _LEAST_MOTION * fwhm:
        return None
    if (peaks := _peaks(frames, places, numbers, fwhm=fwhm)) is None:
        return None

    registered = places @ [1, 1j]
    anchor = np.median(places[known], axis=0) @ [1, 1j]
    from_speckles = peaks - registered[numbers]
    circle = _fit_circle(from_speckles + anchor, turns[numbers], fwhm=fwhm)
    stars = None
    if circle is None:
        if (circle := _fit_circle(peaks, turns[numbers], fwhm=fwhm)) is None:
            return None
        arms = circle.arm * (turns.conj() if circle.is_reversed else turns)
        star = registered + from_speckles.mean() - arms
        stars = np.column_stack([star.real, star.imag])
    x, y = circle.centre.real, circle.centre.imag
    if stars is not None:
        x, y = np.nanmedian(stars, axis=0)
    if not (0 <= x < frames.shape[2] and 0 <= y < frames.shape[1]):
        return None
    place = (float(peaks.real.mean()), float(peaks.imag.mean()))
    centre = Centre(x, y, circle.error, ARC)
    middle = (frames.shape[2] // 2, frames.shape[1] // 2)
    is_central = math.dist(centre[:2], middle) < _CENTRAL * math.dist(place, middle)
    return Arc(centre, place, circle.is_curved or is_central, stars)


def off_the_companion(
    track: Track, arc: Arc, *, hint: Array | None, fwhm: float
) -> tuple[Track, Arc | None]:
    """For a track that follows the source of an arc: the star's track, if that is a companion.

    It is if a `hint` (x, y) or the starlight puts a star at the arc's centre. If not, the track
    stays, and the arc is kept only if it leaves the matter in doubt.
    """
    assert arc.stars is not None
    star_track = dataclasses.replace(track, places=arc.stars, is_outshone=True)
    is_named = hint is not None and _is_at(hint, arc.centre, fwhm=fwhm)
    numbers = np.flatnonzero(track.found)
    image = median_frame(track.frames, arc.stars, numbers)
    if is_named or _star_at(image, arc, fwhm=fwhm, errors=_CONFIRMING):
        return star_track, arc._replace(stars=None)
    return track, arc if arc.is_telling else None


def checked_by_arc(found: Centre | None, image: Array, arc: Arc, *, fwhm: float) -> Centre | None:
    """The star of the median frame (y, x), given what centring `found` there.

    If the two disagree and nothing says which is right, the error covers both.
    """
    if found and _is_at(found[:2], arc.centre, fwhm=fwhm):
        return found
    if arc.stars is None:
        if symmetric := _star_at(image, arc, fwhm=fwhm, errors=_AGREEMENT):
            return min(symmetric, arc.centre, key=lambda each: each.error)
        if not found or math.dist(found[:2], arc.place) < math.dist(found[:2], arc.centre[:2]):
            return arc.centre
    return found and found._replace(error=math.dist(found[:2], arc.centre[:2]))


def _is_at(
    place: Array | tuple[float, ...], centre: Centre, *, fwhm: float, errors: float = _AGREEMENT
) -> bool:
    return math.dist(place, centre[:2]) < errors * centre.error + fwhm / 4


def _star_at(image: Array, arc: Arc, *, fwhm: float, errors: float) -> Centre | None:
    """The centre of symmetry of an image (y, x) without the source, if that is the arc's."""
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    is_source = np.hypot(columns - arc.place[0], rows - arc.place[1]) < _RIVAL[0] * fwhm
    found = symmetry_centre(np.where(is_source, np.nan, image), *arc.centre[:2], fwhm=fwhm)
    if found and found.is_sure(fwhm):
        return found if _is_at(found[:2], arc.centre, fwhm=fwhm, errors=errors) else None
    return None


def _peaks(frames: Array, places: Array, numbers: Index, *, fwhm: float) -> Array | None:
    """(n,): x + iy of the brightest source in some frames; None if it has a rival in one."""
    half = min(round(_REACH * fwhm), max(frames.shape[1:]))
    rows, columns = np.ogrid[: 2 * half + 1, : 2 * half + 1]
    peaks = []
    for number in numbers:
        near = cut_around(frames[number], *places[number], half=half)
        detail = np.nan_to_num(speckles(near, fwhm))
        x, y = parabolic_peak(detail)
        is_apart = np.hypot(columns - x, rows - y) > _RIVAL[0] * fwhm
        if detail.max(where=is_apart, initial=0) >= _RIVAL[1] * detail.max():
            return None
        peaks.append(complex(*(np.round(places[number]) - half + (x, y))))
    return np.array(peaks)


class _Circle(NamedTuple):
    """The places `centre` + `arm` × turn, as x + iy. It `is_reversed` if it turns the other way."""

    centre: complex
    arm: complex
    error: float
    is_reversed: bool
    is_curved: bool


def _fit_circle(places: Array, turns: Array, *, fwhm: float) -> _Circle | None:
    """By least squares, to places (n,) at `turns` exp(-iθ); None unless they clearly turn."""

    def fitted(*terms: Array) -> tuple[Array, float]:
        design = np.column_stack([np.ones(len(places), complex), *terms])
        solution = np.linalg.lstsq(design, places, rcond=None)[0]
        return solution, float(np.sum(np.abs(places - design @ solution) ** 2))

    # The angles may have the wrong sign, which only a long arc shows.
    is_reversed = fitted(turns.conj())[1] < fitted(turns)[1] / 2
    (centre, arm), misfit = fitted(turns.conj() if is_reversed else turns)
    variance = misfit / (2 * len(places) - 4) + (_PEAK_ERROR * fwhm) ** 2
    error = math.sqrt(variance / len(places)) / turns.std()
    if abs(arm) < max(fwhm, _TURNING * error) or abs(arm) * turns.std() < _LEAST_MOTION * fwhm / 2:
        return None
    angles = np.angle(turns)
    straight, free = fitted(angles)[1], fitted(angles, angles**2)[1]
    is_curved = straight - misfit > _CURVED[0] * variance and misfit - free < _CURVED[1] * variance
    return _Circle(centre, arm, math.hypot(error, _RADIUS_ERROR * abs(arm)), is_reversed, is_curved)


# Frames that show no starlight

_MOVING = 0.05  # FWHM, RMS
_SIGMAS = 4  # by which two frames clearly differ at a pixel
_RESAMPLING = 0.05  # of a pixel's value, that turning a frame may change it by
_ROUNDING = 1e-4  # of the brightest value; it stands in for the noise of a model
_LEFT = 0.2  # of the pixels that differed


def follows_the_sky(track: Track, angles: Array | None, *, about: Array, fwhm: float) -> bool:
    """Whether it moves, and turning the frames `about` a point (x, y) makes them alike.

    Speckles do not turn with the sky. Both senses are tried, since frames may be mirrored.
    """
    numbers = np.flatnonzero(track.found)
    places = track.places[numbers]
    if angles is None or len(numbers) < 2 or places.std(axis=0).max() < _MOVING * fwhm:
        return False
    turns = np.exp(1j * np.radians(angles[numbers] - angles[numbers[0]]))
    furthest = np.abs(turns - 1).argmax()
    first, other = (box_mean(track.frames[n], fwhm / 2) for n in numbers[[0, furthest]])
    side = 2 * round(fwhm / 4) + 1  # of that box
    least = _SIGMAS * robust_spread(np.diff(track.frames[numbers[0]])) / side
    least = max(least, _ROUNDING * np.nanmax(np.abs(first)))

    def differing(image: Array) -> int:
        return int(np.sum(np.abs(image - first) > least + _RESAMPLING * np.abs(first)))

    rows, columns = np.indices(first.shape)
    offsets = columns - about[0] + 1j * (rows - about[1])

    def turned(turn: complex) -> Array:
        places = offsets * turn
        return rescale(other, places.real, places.imag, zoom=1, center=tuple(about))

    left = min(differing(turned(each)) for each in (turns[furthest], 1 / turns[furthest]))
    return bool(left < _LEFT * differing(other))
