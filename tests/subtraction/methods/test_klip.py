"""Fast KLIP against direct, and that against the Karhunen-Loève images."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psfcli.subtraction.methods.klip import Klip
from psfcli.subtraction.methods.lanczos import Lanczos
from tests.subtraction.methods.support import SPECTRA, frames_with, window, worst_error


def lanczos_coefficients(gram, targets, allowed, counts):
    return Lanczos(gram, np.ones(len(gram), bool), counts).solve(targets, allowed)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("components", [(1, 5, 10, 20), (35,), (45,)])
@pytest.mark.parametrize("width", [0, 12])
def test_fast_klip_equals_direct(spectrum, components, width):
    targets = np.arange(100, 120)
    assert (
        worst_error(
            Klip(components=components),
            frames_with(SPECTRA[spectrum]),
            window(240, targets, width),
            targets,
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
    frames, targets = np.zeros((181, 600)), np.arange(16)
    frames[:180, :500] = frames_with(1 / np.arange(1, 181) ** 0.5)
    frames[180, 500] = strength  # orthogonal to all else, and among the ten strongest
    assert worst_error(Klip(components=(10,)), frames, window(181, targets, 2), targets) < 2e-5


def lanczos_error(frames, allowed, targets, count):
    """Over the residual's RMS, by an SVD of the frames. Lanczos must trust every target."""
    (found,), trusted = lanczos_coefficients(frames @ frames.T, targets, allowed, np.array([count]))
    assert trusted.all()
    errors = []
    for target, references, model in zip(frames[targets], allowed, found @ frames):
        images = np.linalg.svd(frames[references], full_matrices=False)[2][:count]
        expected = images.T @ (images @ target)
        errors.append(np.abs(model - expected).max() / (target - expected).std())
    return max(errors)


def with_targets(strengths, amplitudes):
    """References with these singular values, then targets of these amplitudes on their images."""
    references = frames_with(strengths)
    images = np.linalg.svd(references, full_matrices=False)[2]
    frames = np.vstack([references, amplitudes @ images])
    targets = np.arange(len(references), len(frames))
    return frames, np.tile(np.arange(len(frames)) < len(references), (len(targets), 1)), targets


def test_lanczos_parts_two_close_components_at_the_count():
    strengths = 1 / np.arange(1, 201) ** 0.7
    strengths[12] = strengths[11] * (1 - 5e-5)
    amplitudes = np.random.default_rng(0).normal(size=(8, 200)) * strengths
    assert lanczos_error(*with_targets(strengths, amplitudes), 12) < 2e-5


def test_lanczos_waits_for_a_component_that_a_target_hardly_touches():
    strengths = 1 / np.arange(1, 201) ** 0.4
    amplitudes = strengths * np.ones((1, 1))
    amplitudes[0, 18] *= 3e-3
    assert lanczos_error(*with_targets(strengths, amplitudes), 20) < 2e-5


@pytest.mark.parametrize("starlight", [3, 30, 300, 3000])
@pytest.mark.parametrize("slope", [0.3, 0.7])
def test_lanczos_keeps_its_precision_under_any_starlight(starlight, slope):
    strengths = 1 / np.arange(1, 221) ** slope
    strengths[:3] *= np.geomspace(starlight, 2, 3)
    targets = np.arange(100, 106)
    assert lanczos_error(frames_with(strengths), window(220, targets, 5), targets, 15) < 1e-5


def test_counts_past_the_rank_use_what_there_is():
    frames = np.tile(frames_with(np.arange(8, 0, -1)), (8, 1))
    target = np.random.default_rng(1).normal(size=(1, 500))
    everything, allowed = np.vstack([frames, target]), np.arange(65)[None] < 64
    result = Klip(components=(8, 20, 99)).fast(everything @ everything.T, allowed[0])(
        np.array([64]), allowed
    )
    assert_allclose(result[1:], result[[0, 0]], atol=1e-10)


def test_a_count_does_not_depend_on_the_others():
    frames, targets = frames_with(SPECTRA["starlight"]), np.arange(16)
    gram, allowed = frames @ frames.T, window(240, targets, 5)
    alone, among = (
        Klip(components=k).fast(gram, allowed[0])(targets, allowed) @ frames
        for k in ((5,), (30, 5, 1))
    )
    assert_allclose(alone[0], among[1], atol=1e-5 * (frames[:16] - alone[0]).std())


def test_direct_klip_projects_on_the_kl_images():
    *references, target = frames_with(np.geomspace(100, 1, 30))
    references = np.array(references)
    images = np.linalg.svd(references, full_matrices=False)[2][:7]
    assert_allclose(
        Klip(components=(7,)).plain(references, target, 0)[0] @ references,
        images.T @ (images @ target),
        atol=1e-10,
    )
