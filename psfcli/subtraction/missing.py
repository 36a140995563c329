"""Stand-in values for missing pixels, so that a gap in one frame does not spoil the others."""

import numpy as np

from psfcli.arrays import Array, Mask, equal_rows, finite_mean

_MODES = 8  # principal images that a frame's gaps are predicted from
_DONORS = 40  # frames that those images are taken from


def fill_gaps(values: Array, missing: Mask) -> None:
    """Overwrite `values[missing]` (frame, pixel) with a prediction from each frame's other pixels.

    Each frame is fitted, where it has data, with a constant and the principal images of the
    complete frames. If those are few, frames patched with the mean image take their place. Pixels
    that every frame lacks become 0.
    """
    dead = missing.all(axis=0)
    values[:, dead] = 0
    live = np.flatnonzero(~dead)
    gaps = missing[:, live]
    empty = gaps.all(axis=1)
    values[empty] = 0
    partial, complete = np.flatnonzero(gaps.any(axis=1) & ~empty), np.flatnonzero(~gaps.any(axis=1))
    if not len(partial):
        return
    enough = len(complete) >= min(_MODES, len(partial))
    donors = complete if enough else np.flatnonzero(~empty)
    donors = donors[:: -(-len(donors) // _DONORS)]
    images = values[donors][:, live]
    if not enough:
        typical = finite_mean(np.where(gaps, np.nan, values[:, live]), axis=0)
        images = np.where(gaps[donors], typical, images)
    # A patched donor can explain itself, patch and all, so such donors give fewer images.
    basis = _principal_images(images, _MODES if enough else min(_MODES, -(-len(donors) // 4)))
    for group in equal_rows(gaps[partial]):
        rows = partial[group]
        lacking = live[gaps[rows[0]]]
        frames, hidden = values[rows], basis[:, gaps[rows[0]]]
        frames[:, lacking] = 0
        normal = (1 + 1e-6) * np.eye(len(basis)) - hidden @ hidden.T
        amplitudes = np.linalg.solve(normal, basis @ frames[:, live].T)
        values[rows[:, None], lacking] = amplitudes.T @ hidden


def _principal_images(images: Array, count: int) -> Array:
    """Orthonormal rows: a constant, then up to `count` principal images."""
    centred = images - images.mean(axis=1, keepdims=True)
    power, vectors = np.linalg.eigh(centred @ centred.T)
    kept = np.flatnonzero(power > 1e-10 * power[-1])[-count:]
    constant = np.full(images.shape[1], images.shape[1] ** -0.5)
    return np.vstack([constant, (vectors[:, kept] / np.sqrt(power[kept])).T @ centred])
