"""Whitening in patches, against the formula and against its plain definition."""

import numpy as np
import pytest

from psfcli.backend import kernels, whitening
from psfcli.hotelling import patches
from psfcli.hotelling.patches import Patches, TrainingFrames
from psfcli.runtime.context import running
from tests.backend.fences import fenced  # noqa: F401
from tests.support import mismatch, speckles


def ridge_of(products, frames):
    """Half the share of Chen et al. (2010), as Flasseur et al. (2018) have it for correlations."""
    size = len(products)
    squares = np.sum((products * size / np.trace(products)) ** 2)
    share = (squares + size**2 - 2 * size) / ((frames + 1) * (squares - size)) / 2
    return share / (1 - share) * np.trace(products) / size


def plain_whitening(frames, side, learnt, allowed=None):
    """Patch by patch, from each one's full pixel covariance."""
    count, size = len(frames), frames.shape[1]
    (y, x), flat = np.indices((size, size)) - size // 2, frames.reshape(count, -1)
    result = np.zeros_like(flat)
    for row, column in np.ndindex(size // side, size // side):
        dy, dx = (
            np.abs(a - (n - size // side // 2) * side).ravel() / side
            for a, n in ((y, row), (x, column))
        )
        own = np.flatnonzero((dy < 1.5) & (dx < 1.5))
        patch = flat[:, np.append(own, size * size - 1 - own)]
        products = patch[learnt].T @ patch[learnt]
        ridge = ridge_of(products, len(patch[learnt]))
        for target in range(count):
            others = patch[learnt if allowed is None else allowed[target]]
            whitened = ridge * np.linalg.solve(
                others.T @ others + ridge * np.eye(len(products)), patch[target]
            )
            result[target, own] += whitened[: len(own)] * ((1 - dy).clip(0) * (1 - dx).clip(0))[own]
    return result.reshape(frames.shape)


@pytest.mark.parametrize(
    ("count", "side"), [(8, 3), (24, 1)], ids=["frame covariance", "pixel covariance"]
)
@pytest.mark.parametrize("kind", ["all", "library", "leave out"])
def test_each_patch_is_whitened_by_its_shrunk_covariance(count, side, kind):
    frames = speckles(count, 9, noise=3).astype(float)
    frames -= frames.mean(axis=0)
    learnt = slice(3 if kind == "library" else 0, None)
    allowed = (
        np.abs(np.subtract.outer(range(count), range(count))) > 1 if kind == "leave out" else None
    )
    statistics = TrainingFrames(
        count=count - learnt.start,
        first=learnt.start,
        allowed=None if allowed is None else lambda _: allowed,
    )
    fast = whitened(frames, side, statistics)
    assert mismatch(fast, plain_whitening(frames, side, learnt, allowed)) < 1e-4


def whitened(frames, side, training, usable=None, wanted=None, spread=None):
    everywhere = np.ones(frames.shape[1:], bool)
    series = np.ascontiguousarray(frames.reshape(len(frames), -1).T, "f4")
    out = np.zeros_like(series)
    with running() as context:
        patches.whiten(
            [Patches(everywhere if usable is None else usable, side, training)],
            series,
            out,
            context,
            spread=everywhere * 1.0 if spread is None else spread,
            wanted=everywhere if wanted is None else wanted,
        )
    return out.T.reshape(frames.shape)


@pytest.mark.parametrize(("count", "side"), [(5, 2), (37, 3), (60, 1), (90, 2), (41, 8)])
def test_the_kernels_equal_numpy_with_gaps_and_uneven_noise(count, side, monkeypatch):
    rng = np.random.default_rng(count)
    frames = speckles(count, 31, noise=1).astype(float)
    spread = rng.uniform(0.01, 100, (31, 31))
    frames = (frames - frames.mean(axis=0)) * spread
    usable = (rng.random((31, 31)) > 0.1) & (np.hypot(*(np.indices((31, 31)) - 15)) > 3)
    wanted = usable & (np.arange(31) % 20 > 8)
    options = {"usable": usable, "wanted": wanted, "spread": spread}
    monkeypatch.setattr(whitening, "shrunk", None)
    compiled = whitened(frames, side, TrainingFrames(count=count), **options)
    monkeypatch.undo()
    monkeypatch.setattr(kernels, "available", lambda name: False)
    plain = whitened(frames, side, TrainingFrames(count=count), **options)
    assert mismatch((compiled / spread)[:, wanted], (plain / spread)[:, wanted]) < 1e-3


@pytest.mark.parametrize("count", [12, 90])
def test_rows_that_are_cut_up_are_whitened_as_whole_ones(count, monkeypatch):
    frames = speckles(count, 31, noise=1)
    frames -= frames.mean(axis=0)
    whole = whitened(frames, 2, TrainingFrames(count=count))
    monkeypatch.setattr(patches, "_WORK_OF_RUN", 0)
    monkeypatch.setattr(patches, "_SHORTEST_RUN", 4)
    assert mismatch(whitened(frames, 2, TrainingFrames(count=count)), whole) < 1e-3


def one_pattern(count, size, noise):
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(count, 1, 1)) * rng.normal(size=(size, size))
    return (frames + noise * rng.normal(size=frames.shape)).astype("f4").astype(float)


@pytest.mark.parametrize(
    ("count", "side"), [(300, 5), (701, 3)], ids=["frame covariance", "pixel covariance"]
)
def test_the_kernels_refine_what_float32_would_round(count, side, monkeypatch):
    """Without refinement the largest differences are over thirty times those allowed here."""
    frames = one_pattern(count, 3 * side, noise=0.03)
    monkeypatch.setattr(whitening, "shrunk", None)
    compiled = whitened(frames, side, TrainingFrames(count=count))
    monkeypatch.undo()
    monkeypatch.setattr(kernels, "available", lambda name: False)
    assert mismatch(compiled, whitened(frames, side, TrainingFrames(count=count))) < 1e-4


@pytest.mark.parametrize("count", [3000, 12_000])
def test_patches_beyond_float32_are_left_to_float64(count, monkeypatch):
    """The pattern outweighs the noise a million times, in thousands of frames."""
    frames = one_pattern(count, 9, noise=1e-3)
    fast = whitened(frames, 3, TrainingFrames(count=count))
    monkeypatch.setattr(kernels, "available", lambda name: False)
    assert mismatch(fast, whitened(frames, 3, TrainingFrames(count=count))) < 1e-5


@pytest.mark.parametrize("count", [5, 60], ids=["frame covariance", "pixel covariance"])
def test_a_patch_beyond_the_frames_is_refused(count):
    series = np.ones((6, count), "f4")
    row = whitening.PatchRow.run(np.arange(1, 7).reshape(3, 2), np.array([2, 3]), np.ones(2))
    options = {"spread": np.ones(7, "f4"), "wanted": np.ones(7, bool), "first": 0, "count": count}
    with pytest.raises(ValueError, match="values in series"):
        whitening.whiten_patches(series, row, np.zeros((7, count), "f4"), **options)
