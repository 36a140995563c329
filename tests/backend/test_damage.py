"""The kernels that clean and register frames, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from psfcli.backend import kernels
from psfcli.backend.kriging import fill_isolated
from psfcli.backend.matching import robust_fit
from psfcli.backend.sharpness import sharp_pixels
from tests.backend.fences import fenced  # noqa: F401
from tests.support import speckles

SHAPES = [(40, 53), (9, 6), (3, 30), (1, 12)]


@pytest.fixture
def plainly(monkeypatch):
    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "available", lambda name: False)
            return function(*arguments, **options)

    return call


def damaged(shape, seed):
    """A frame with hot and cold pixels and gaps, and a model of its starlight with other gaps."""
    rng = np.random.default_rng(seed)
    model = speckles(1, 60, seed, noise=0)[0, : shape[0], : shape[1]].copy()
    frame = (model + (1 + seed % 3) * rng.normal(size=shape)).astype("f4")
    frame += (rng.random(shape) < 0.05) * rng.normal(size=shape) * 10 ** rng.uniform(1, 3.5, shape)
    frame[rng.random(shape) < 0.01] = np.nan
    frame[20:26, 10:17] = np.nan
    model[rng.random(shape) < 0.003] = np.nan
    return frame, model


@pytest.mark.parametrize("with_model", [False, True])
def test_the_same_pixels_are_sharp(plainly, with_model):
    found = 0
    for seed in range(40):
        frame, model = damaged(SHAPES[seed % 4 * (seed < 12)], seed)
        noise = np.random.default_rng(seed).uniform(0.5, 2, frame.shape).astype("f4")
        noise[:1, :5] = 0
        options = {"sigma": 5, "fwhm": 1.5 + seed % 4, "model": model if with_model else None}
        expected = plainly(sharp_pixels, frame, noise, **options)
        assert_array_equal(sharp_pixels(frame, noise, **options), expected)
        found += expected.sum()
    assert found > 200


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("with_model", [False, True])
def test_they_are_filled_alike(plainly, shape, with_model):
    frame, model = damaged(shape, seed=1)
    bad = np.isnan(frame) | (np.random.default_rng(2).random(shape) < 0.12)
    options = {"fwhm": 3.5, "model": model if with_model else None}
    expected = frame.copy()
    plainly(fill_isolated, expected, bad, **options)
    fill_isolated(frame, bad, **options)
    assert_allclose(frame, expected, rtol=1e-5, atol=1e-3)
    assert shape != SHAPES[0] or 0.5 < np.isfinite(frame[bad]).mean() < 0.9


@pytest.mark.parametrize("count", [101, 1600, 5003])
@pytest.mark.parametrize("outliers", [0, 0.1])
def test_a_robust_fit_finds_the_terms_whatever_the_outliers(plainly, count, outliers):
    rng = np.random.default_rng(count)
    pattern = rng.normal(size=(3, count))
    values = [2, 0.3, -0.1] @ pattern + 0.05 * rng.normal(size=count)
    values += 10 * (rng.random(count) < outliers)
    values[::13] = np.nan
    weights = rng.uniform(0.7, 1.4, count) * (rng.random(count) > 0.1)
    problem = [each.astype("f4") for each in (values, weights, pattern * weights)]
    fit = robust_fit(*problem)
    assert_allclose(fit.terms, [2, 0.3, -0.1], atol=0.03)
    for own, expected in zip(fit, plainly(robust_fit, *problem)):
        assert_allclose(own, expected, rtol=1e-3)


def test_too_few_points_or_a_flat_pattern_fix_nothing(plainly):
    design = np.random.default_rng(0).normal(size=(3, 50)).astype("f4")
    ones = np.ones(50, "f4")
    few = np.where(np.arange(50) < 19, ones, np.nan)
    for problem in ((few, ones, design), (ones, ones, design * np.float32([[1], [1], [0]]))):
        assert robust_fit(*problem) is None and plainly(robust_fit, *problem) is None
