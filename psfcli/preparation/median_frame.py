"""The median frame, fitted to each exposure at a few hundred points round the star.

That gives the brightness of its speckles and of its halo, what they leave, and the star's shift.
"""

import math
from typing import NamedTuple

import numpy as np

from psfcli.arrays import (
    SIGMA_PER_MAD,
    Array,
    Index,
    evenly_chosen,
    finite_median,
    pieces,
    ratio,
)
from psfcli.geometry.resample import shift_image
from psfcli.geometry.sky import GOLDEN_ANGLE, SAME_CENTER
from psfcli.runtime.parallel import side_by_side

_POINTS = 500
_REACH = 16  # FWHM from the star
_HALO_STEP = 1.25  # FWHM to the four pixels that give the halo under a speckle
_USUAL_FRAMES = 25
_FRAMES_AT_ONCE = 64
_MODEL_ERROR = 1e-3  # of the speckles' RMS, which is left even when frames agree
_NEIGHBOURS = 15  # points along the spiral, and so at one radius, that share an estimate of noise
_OUTLIER = 4  # times a frame's scatter, at which a point has half its weight
_REWEIGHTINGS = 4
_RIDGE = 1e-10
_LEAST_POINTS = 20
_ALIKE = 2  # points lie half a FWHM apart, so errors are this much over those of independent ones

# Of a point's pixels: itself, its neighbours along x and y, and those that give the halo.
_CROSS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


class SpeckleFit(NamedTuple):
    """Each (frame,), and NaN where it cannot be told.

    speckles, halo: their brightness, over the usual frame's. `error` is that of the first.
    changes: the scatter that is expected of the first as single speckles come and go.
    scatter: what the usual speckles leave, in units of the usual noise.
    shift: (frame, 2), from where the star was expected; too small once it nears a FWHM.
    """

    speckles: Array
    error: Array
    changes: Array
    halo: Array
    scatter: Array
    shift: Array
    shift_error: Array


class MedianFrame:
    """The median of some `numbers` of frames (frame, y, x) with stars at `places` (frame, 2)."""

    def __init__(self, frames: Array, places: Array, numbers: Index, *, fwhm: float) -> None:
        self._step = max(1, round(_HALO_STEP * fwhm))
        self._star = np.median(places[numbers], axis=0)
        self._offsets = _spiral(frames.shape[1:], self._star, fwhm=fwhm, margin=self._step + 1)
        # A small frame crowds the points onto a few speckles, and those of one change together.
        speckles = np.unique(np.floor(self._offsets / fwhm + 0.25), axis=0)
        self._crowding = math.sqrt(len(self._offsets) / max(len(speckles), 1))
        chosen = numbers[evenly_chosen(len(numbers), most=_USUAL_FRAMES)]
        moved = self._offsets + _CROSS[:, None]
        light, detail = self._sampled(frames, places, chosen, moved.reshape(-1, 2))
        light, detail = (each.reshape(len(chosen), *moved.shape[:2]) for each in (light, detail))
        here, right, left, up, down = finite_median(detail)
        self._speckles = np.array([here, (left - right) / 2, (down - up) / 2])
        self._halo = np.array([finite_median(light[:, 0]), np.ones(len(here))])
        self._speckle_weights = _weights(detail[:, 0], self._speckles)
        self._halo_weights = _weights(light[:, 0], self._halo)

    def compare(self, frames: Array, places: Array) -> SpeckleFit:
        """Any frames (frame, y, x), by least squares with each point weighted by its steadiness."""

        def fit(some: slice) -> SpeckleFit:
            numbers = np.arange(some.start, some.stop)
            light, detail = self._sampled(frames, places, numbers, self._offsets)
            terms, errors, scatter = _fitted(detail, self._speckles, self._speckle_weights)
            gain = terms[:, 0]
            return SpeckleFit(
                speckles=gain,
                error=errors[:, 0],
                changes=self._crowding * errors[:, 0],
                halo=_fitted(light, self._halo, self._halo_weights)[0][:, 0],
                scatter=scatter,
                shift=ratio(terms[:, 1:], gain[:, None]),
                shift_error=ratio(errors[:, 1:].mean(axis=1), gain),
            )

        # To shift a small part of each frame is many short steps, which only contend for the GIL.
        are_shifted = np.abs(places - self._star).max(initial=0) > SAME_CENTER
        batches = pieces(len(frames), _FRAMES_AT_ONCE)
        parts = side_by_side(fit, batches, most=1 if are_shifted else len(batches))
        return SpeckleFit(*(np.concatenate(values) for values in zip(*parts)))

    def _sampled(
        self, frames: Array, places: Array, numbers: Index, offsets: Array
    ) -> tuple[Array, Array]:
        """The halo and the speckles on it, each (frame, point)."""
        pixels = offsets + self._step * _CROSS[:, None]
        values = np.empty((len(numbers), *pixels.shape[:2]), np.float32)
        x, y = (pixels + np.round(self._star).astype(int)).transpose(2, 0, 1)
        if not x.size:
            return np.empty((len(numbers), 0)), np.empty((len(numbers), 0))
        left, bottom = x.min(), y.min()
        shape = (y.max() - bottom + 1, x.max() - left + 1)
        is_still = np.abs(places[numbers] - self._star).max(axis=1) <= SAME_CENTER
        is_still &= bool(x.max() < frames.shape[2] and y.max() < frames.shape[1])
        flat = y * frames.shape[2] + x
        for row, number in enumerate(numbers):
            if is_still[row]:
                values[row] = frames[number].take(flat)
            else:
                target = (self._star[0] - left, self._star[1] - bottom)
                part = shift_image(
                    frames[number], source=places[number], target=target, shape=shape
                )
                values[row] = part[y - bottom, x - left]
        halo = values[:, 1:].mean(axis=1, dtype=np.float64)
        return halo, values[:, 0] - halo


def reach_of(fwhm: float) -> int:
    """How many pixels from the star a frame is looked at."""
    return int((_REACH + _HALO_STEP) * fwhm) + 2


def _spiral(shape: tuple[int, ...], star: Array, *, fwhm: float, margin: int) -> Array:
    """Whole offsets (point, 2) that lie in the frame, most densely at the star."""
    step = max(1, round(fwhm / 2))
    radii = np.linspace(0, min(_REACH * fwhm, max(shape) / 2), _POINTS)
    turned = radii * np.exp(1j * np.radians(GOLDEN_ANGLE) * np.arange(_POINTS))
    _, first = np.unique(np.round(turned / step), return_index=True)
    points = step * np.round(turned[np.sort(first)] / step)
    offsets = np.column_stack([points.real, points.imag]).astype(int)
    pixels = offsets + np.round(star)
    return offsets[((pixels >= margin) & (pixels < np.array(shape[::-1]) - margin)).all(axis=1)]


def _weights(samples: Array, design: Array) -> Array:
    """(point,): one over what a fit by the `design` (term, point) leaves of samples (n, point)."""
    usable = np.isfinite(design).all(axis=0)
    weights = usable.astype(float)
    if usable.sum() < _LEAST_POINTS:
        return weights
    left = samples - design[0]
    for _ in range(2):
        own = SIGMA_PER_MAD * finite_median(np.abs(left))[usable]
        padded = np.pad(own, _NEIGHBOURS // 2, mode="reflect")
        shared = finite_median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS).T)
        noise = np.hypot(np.fmax(own, shared), _MODEL_ERROR * np.std(design[0, usable]))
        weights[usable] = ratio(np.ones(1), noise, otherwise=0)
        left = samples - _fitted(samples, design, weights)[0] @ design
    return weights


def _fitted(samples: Array, design: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The terms and their errors (frame, term), and the scatter (frame,) of weighted samples."""
    if np.count_nonzero(weights) < _LEAST_POINTS:
        unknown = np.full((len(samples), len(design)), np.nan)
        return unknown, unknown, unknown[:, 0]
    known = np.isfinite(samples) & (weights > 0)
    values = np.where(known, samples * weights, 0)
    design = np.nan_to_num(design) * weights
    count = known.sum(axis=1)
    size = len(design)
    products = (design[:, None] * design).reshape(size**2, len(weights)).T
    trust = known.astype(float)
    for _ in range(_REWEIGHTINGS):  # so that a bright companion has no say
        inverse = _inverted((trust @ products).reshape(-1, size, size))
        inverse[count < _LEAST_POINTS] = np.nan
        terms = np.einsum("nij,nj->ni", inverse, (trust * values) @ design.T)
        left = np.where(known, np.abs(values - terms @ design), np.nan)
        far = _OUTLIER * SIGMA_PER_MAD * finite_median(left.T)[:, None]
        trust = np.nan_to_num(1 / (1 + ratio(left, far, otherwise=0) ** 2)) * known
    scatter = ratio(np.sqrt(np.pi / 2) * np.nansum(np.minimum(left, far), axis=1), count)
    errors = _ALIKE * scatter[:, None] * np.sqrt(np.abs(inverse.diagonal(axis1=1, axis2=2)))
    return terms, errors, scatter


def _inverted(normal: Array) -> Array:
    """Of matrices (n, term, term), which may be singular."""
    scales = np.sqrt(normal.diagonal(axis1=1, axis2=2))
    scales = scales[:, None] * scales[..., None]
    ridge = _RIDGE * np.eye(normal.shape[1])
    return ratio(np.linalg.inv(ratio(normal, scales, otherwise=0) + ridge), scales)
