"""The fast solvers against the direct ones, and those against the paper's equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psfcli.subtraction.klip import Klip
from psfcli.subtraction.lanczos import Lanczos
from psfcli.subtraction.loci import Loci, largest_eigenvalue


def frames_with(singular_values, pixels=500, seed=0):
    rng, count = np.random.default_rng(seed), len(singular_values)
    left, right = (np.linalg.qr(rng.normal(size=(size, count)))[0] for size in (count, pixels))
    return left * singular_values @ right.T


def worst_error(method, frames, allowed, targets=None):
    """Of the fast residuals, over the RMS of the direct ones."""
    gram, targets = frames @ frames.T, np.arange(len(allowed)) if targets is None else targets
    fast = method.prepare(gram, np.ones(len(gram), bool))(targets, allowed) @ frames
    largest = np.linalg.eigvalsh(gram)[-1]
    plain = np.stack(
        [
            method.direct(frames[a], frames[t], largest) @ frames[a]
            for t, a in zip(targets, allowed)
        ],
        axis=1,
    )
    return (
        np.abs(fast - plain).max(axis=(1, 2)) / (frames[targets] - plain).std(axis=(1, 2))
    ).max()


def lanczos_coefficients(gram, targets, allowed, counts):
    return Lanczos(gram, np.ones(len(gram), bool), counts).solve(targets, allowed)


def window(count, targets, width):
    return np.abs(np.subtract.outer(targets, np.arange(count))) > width


SPECTRA = {
    "starlight": np.append(3e3, 1 / np.arange(1, 240) ** 0.7),
    "flat noise": np.linspace(1.2, 1, 240),
    "steep": np.geomspace(1, 1e-4, 240),
    "repeated": np.repeat([50, 9, 7, 5, 3, 2, 1.5, 1], 30),
    "nearly equal": np.repeat(np.geomspace(30, 1, 120), 2) * np.resize([1, 1 + 1e-7], 240),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("components", [(1, 5, 10, 20), (45,)])
@pytest.mark.parametrize("width", [0, 12])
def test_fast_klip_equals_direct(spectrum, components, width):
    targets = np.arange(100, 120)
    assert (
        worst_error(
            Klip(components), frames_with(SPECTRA[spectrum]), window(240, targets, width), targets
        )
        < 2e-5
    )


def test_lanczos_does_the_work_on_ordinary_data():
    frames, targets = frames_with(SPECTRA["starlight"]), np.arange(16)
    _, trusted = lanczos_coefficients(
        frames @ frames.T, targets, window(240, targets, 5), np.array([1, 20])
    )
    assert trusted.all()


@pytest.mark.parametrize("strength", np.linspace(0.31, 0.46, 16))
def test_lanczos_notices_an_eigenvector_that_the_target_does_not_touch(strength):
    frames, targets = np.zeros((121, 600)), np.arange(16)
    frames[:120, :500] = frames_with(1 / np.arange(1, 121) ** 0.5)
    frames[120, 500] = strength  # orthogonal to all else, and among the ten strongest
    assert worst_error(Klip((10,)), frames, window(121, targets, 2), targets) < 2e-5


def test_counts_past_the_rank_use_what_there_is():
    frames = np.tile(frames_with(np.arange(8, 0, -1)), (8, 1))
    target = np.random.default_rng(1).normal(size=(1, 500))
    everything, allowed = np.vstack([frames, target]), np.arange(65)[None] < 64
    result = Klip((8, 20, 99)).prepare(everything @ everything.T, allowed[0])(
        np.array([64]), allowed
    )
    assert_allclose(result[1:], result[[0, 0]], atol=1e-10)


def test_a_count_does_not_depend_on_the_others():
    frames, targets = frames_with(SPECTRA["starlight"]), np.arange(16)
    gram, allowed = frames @ frames.T, window(240, targets, 5)
    alone, among = (
        Klip(k).prepare(gram, allowed[0])(targets, allowed) @ frames for k in ((5,), (30, 5, 1))
    )
    assert_allclose(alone[0], among[1], atol=1e-5 * (frames[:16] - alone[0]).std())


def test_direct_klip_projects_on_the_kl_images():
    *references, target = frames_with(np.geomspace(100, 1, 30))
    references = np.array(references)
    images = np.linalg.svd(references, full_matrices=False)[2][:7]
    assert_allclose(
        Klip((7,)).direct(references, target, 0)[0] @ references,
        images.T @ (images @ target),
        atol=1e-10,
    )


@pytest.mark.parametrize("inverse", ["ridge", "svd", "eigen"])
@pytest.mark.parametrize("tolerance", [0, 1e-12, 1e-8, 1e-3])
@pytest.mark.parametrize("width", [3, 45])
def test_fast_loci_equals_direct(inverse, tolerance, width):
    frames = frames_with(np.append(3e3, 1 / np.arange(1, 100) ** 0.5))
    assert worst_error(Loci(inverse, tolerance), frames, window(100, np.arange(100), width)) < 2e-5


@pytest.mark.parametrize("inverse", ["ridge", "svd", "eigen"])
def test_loci_without_tolerance_is_least_squares_even_with_duplicates(inverse):
    frames = frames_with(np.geomspace(100, 1, 20))[[*range(20), 3, 3]]
    allowed = np.arange(22)[None] > 0
    found = Loci(inverse, 0).prepare(frames @ frames.T, np.ones(22, bool))(np.array([0]), allowed)
    assert_allclose(
        found[0, 0, 1:], np.linalg.lstsq(frames[1:].T, frames[0], rcond=1e-9)[0], atol=1e-8
    )


def test_tolerance_is_relative_to_the_largest_eigenvalue():
    references, target = (
        frames_with(np.array([10, 3, 1, 0.1])),
        np.random.default_rng(2).normal(size=500),
    )
    gram, cross = references @ references.T, references @ target
    assert_allclose(
        Loci("ridge", 0.05).direct(references, target, 100)[0],
        np.linalg.solve(gram + 5 * np.eye(4), cross),
    )
    for inverse in ("svd", "eigen"):
        assert_allclose(
            Loci(inverse, 0.05).direct(references, target, 100)[0],
            np.linalg.pinv(gram, 0.05) @ cross,
        )


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_largest_eigenvalue(spectrum):
    frames = frames_with(SPECTRA[spectrum])
    assert largest_eigenvalue(frames @ frames.T) == pytest.approx(
        SPECTRA[spectrum].max() ** 2, rel=1e-9
    )
