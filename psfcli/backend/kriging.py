"""Fill missing pixels by kriging: the best linear guess from those round them."""

import functools

import numpy as np

from psfcli.arrays import Array, Index, Mask
from psfcli.backend import kernels
from psfcli.backend.kernels.sizes import GOOD_IN_WINDOW, MOST_BAD_NEIGHBOURS
from psfcli.backend.sharpness import DX, DY, IS_NEIGHBOUR, places_of, windows

_NOISE = 0.01  # of the speckles' variance; it keeps a filled pixel no noisier than others


def fill_isolated(frame: Array, bad: Mask, *, fwhm: float, model: Array | None = None) -> None:
    """In place: the isolated `bad` pixels get the best guess from the good ones, and the rest NaN.

    The guess is for speckles of this `fwhm`, on what any `model` (y, x) leaves.
    """
    is_usual = frame.dtype == np.float32 and frame.flags.c_contiguous
    if not (is_usual and kernels.available("damage.fill")):
        _fill_isolated(frame, bad, fwhm=fwhm, model=model)
        return
    kernels.call(
        "damage.fill",
        frame=frame,
        bad=np.ascontiguousarray(bad).view(np.uint8),
        model=frame if model is None else np.ascontiguousarray(model, np.float32),
        has_model=model is not None,
        height=frame.shape[0],
        width=frame.shape[1],
        covariance=_covariance(fwhm),
    )


def _fill_isolated(frame: Array, bad: Mask, *, fwhm: float, model: Array | None) -> None:
    """The definition."""
    y, x = places_of(bad)
    good = ~windows(bad, y, x)
    height, width = bad.shape
    edges = ((y == 0) | (y == height - 1)).astype(int) + ((x == 0) | (x == width - 1))
    isolated = (~good[IS_NEIGHBOUR]).sum(axis=0) <= np.take(MOST_BAD_NEIGHBOURS, edges)
    isolated &= good.sum(axis=0) >= GOOD_IN_WINDOW
    y, x, good = y[isolated], x[isolated], good[:, isolated]
    weights = np.reshape([kriging_weights(each, fwhm) for each in good.T], good.T.shape).T
    guesses = _weighted(frame, y, x, weights)
    if model is not None:
        better = guesses + model[y, x] - _weighted(model, y, x, weights)
        guesses = np.where(np.isnan(better), guesses, better)
    frame[bad] = np.nan
    frame[y, x] = guesses


def _weighted(image: Array, y: Index, x: Index, weights: Array) -> Array:
    return (np.where(weights != 0, windows(image, y, x), 0) * weights).sum(axis=0)


def kriging_weights(good: Mask, fwhm: float) -> Array:
    """The weights (25,) that best guess the middle of a 5 x 5 window from its `good` pixels (25,).

    They add up to 1, and are for speckles or a star of this `fwhm`.
    """
    return _kriging_weights(good.tobytes(), fwhm)


@functools.lru_cache(maxsize=4096)
def _kriging_weights(good: bytes, fwhm: float) -> Array:
    used = np.frombuffer(good, bool)
    covariance = _covariance(fwhm)
    matrix = np.pad(covariance[np.ix_(used, used)], (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    weights = np.zeros(len(used))
    weights[used] = np.linalg.solve(matrix, np.append(covariance[len(used) // 2, used], 1))[:-1]
    return weights


@functools.lru_cache(maxsize=64)
def _covariance(fwhm: float) -> Array:
    """(25, 25): between a window's pixels."""
    squares = (DX - DX.T) ** 2 + (DY - DY.T) ** 2
    return np.exp2(-2 * squares / fwhm**2) + _NOISE * np.eye(len(DX))
