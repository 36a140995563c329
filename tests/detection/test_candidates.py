"""The columns and cautions of candidates, in images whose contents are known."""

import numpy as np
import pytest
from scipy import ndimage

from psfcli.detection.candidates import detect_sources
from psfcli.geometry.sky import Grid
from tests.support import spot

SHAPE = (61, 61)
GRID = Grid(SHAPE, (30, 30))


def noise(*planes):
    return np.random.default_rng(0).normal(size=(*planes, *SHAPE))


def candidates(image, threshold=6, **options):
    return detect_sources(image, GRID, fwhm=4, threshold=threshold, **options).candidates


def row_at(table, x, y):
    (row,) = np.flatnonzero(np.hypot(table["X"] - x, table["Y"] - y) < 1)
    return {name: values[row] for name, values in table.items()}


def test_light_that_is_the_same_all_round_the_star_is_no_signal():
    image = noise() + 8 * spot(SHAPE, 45, 40)
    plain, raised = (row_at(candidates(image + level), 45, 40) for level in (0, 3))
    assert raised["SNR"] == pytest.approx(plain["SNR"], rel=0.03)
    assert raised["APERTURE_SUM"] - plain["APERTURE_SUM"] == pytest.approx(3 * np.pi * 4, rel=0.01)


def test_each_source_is_listed_once_with_the_count_that_shows_it_best():
    first, second = spot(SHAPE, 45, 40), spot(SHAPE, 15, 20)
    images = noise() + np.array([20 * first + 8 * second, 10 * first + 16 * second])
    table = candidates(images, components=[3, 12])
    assert row_at(table, 45, 40)["COMPONENTS"] == 3
    assert row_at(table, 15, 20)["COMPONENTS"] == 12


def test_every_component_count_adds_its_false_alarms():
    """In pure noise, some n peaks are to be expected that are as high as the nth."""
    images = ndimage.gaussian_filter(noise(8), 1, axes=(1, 2))
    chances = np.sort(candidates(images, threshold=2.5, components=range(1, 9))["FAP_FIELD"])
    assert -np.log(1 - chances[9]) == pytest.approx(10, rel=0.5)


def test_the_widths_are_in_multiples_of_the_psfs():
    y, x = np.indices(SHAPE)
    along, across = ((x - 45) + (y - 40)) / np.sqrt(2), ((x - 45) - (y - 40)) / np.sqrt(2)
    ellipse = 0.5 ** ((along / 2.5) ** 2 + (across / 1.5) ** 2)  # 5 by 3 px at half its height
    row = row_at(candidates(noise() + 300 * ellipse), 45, 40)
    assert (row["WIDTH_MIN"], row["WIDTH_MAX"]) == pytest.approx((3 / 4, 5 / 4), rel=0.02)


@pytest.mark.parametrize(("width", "marked"), [(1.5, True), (2.2, False)])
def test_a_source_under_045_of_the_psfs_width_is_marked(width, marked):
    table = candidates(noise() + 100 * spot(SHAPE, 45, 40, width))
    assert ("sharper than the PSF" in table["CAUTION"][0]) == marked


@pytest.mark.parametrize(("x", "y", "distance"), [(47, 30, 4), (46, 30, 5), (30, 3, 4), (30, 4, 5)])
def test_a_source_within_a_fwhm_of_the_edge_is_marked(x, y, distance):
    image = noise() + 30 * spot(SHAPE, x, y)
    image[:, 51:] = np.nan
    row = row_at(candidates(image), x, y)
    assert row["EDGE"] == distance
    assert ("at the edge" in row["CAUTION"]) == (distance == 4)


@pytest.mark.parametrize(
    ("distance", "height", "marked"), [(11, 50, True), (13, 50, False), (11, 20, False)]
)
def test_a_source_within_three_fwhm_of_one_thrice_as_strong_is_marked(distance, height, marked):
    image = noise() + height * spot(SHAPE, 48, 24) + 10 * spot(SHAPE, 48, 24 + distance)
    table = candidates(image)
    assert ("near a brighter source" in row_at(table, 48, 24 + distance)["CAUTION"]) == marked
    assert "near a brighter source" not in row_at(table, 48, 24)["CAUTION"]


def test_a_faint_source_where_the_noise_falls_steeply_keeps_its_place_and_its_peak():
    grid = Grid((61, 61), (30, 30))
    level = np.exp((16 - grid.radii().clip(8, 22)) / 4)
    misses = []
    for seed in range(20):
        noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=grid.shape), 1.7)
        image = level * noise / noise.std() + 7 * spot(grid.shape, 46, 30)
        found = detect_sources(image, grid, fwhm=4, threshold=3)
        row = np.hypot(found.candidates["X"] - 46, found.candidates["Y"] - 30).argmin()
        misses.append(found.candidates["X"][row] - 46)
        peak = found.snr[27:34, 43:50].max()
        assert found.candidates["SNR"][row] > (0.95 if peak < 10 else 0.5) * peak
    assert abs(np.mean(misses)) < 0.4
