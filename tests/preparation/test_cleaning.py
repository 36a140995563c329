"""Damage goes, and speckles and planets stay."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from psfcli.backend.sharpness import roughness
from tests.preparation.support import jittered, noisy, starlight, write_frames
from tests.support import planet, read, spot

UNMOVED = "--no-align --find-star none --center 40 40 --reject none"


def cleaned(cli, cube, fwhm=4, more=""):
    write_frames("cube.fits", cube)
    cli(f"prepare cube.fits {UNMOVED} --fwhm {fwhm} {more} -o out.fits --overwrite")
    return read("out.fits"), read("out.fits", "FRAMES")


def test_a_cubic_surface_is_not_rough_and_a_spike_on_it_is_by_its_height():
    y, x = np.indices((15, 19), "f4")
    surface = x**3 - 2 * y**3 + 3 * x * y**2 + 7
    assert_allclose(roughness(surface)[2:-2, 2:-2], 0, atol=1e-4)
    surface[6, 9] += 50
    assert roughness(surface)[6, 9] == pytest.approx(50)


@pytest.mark.parametrize("fwhm", [1.6, 2.2, 4, 7])
def test_sound_frames_with_planets_of_any_brightness_are_untouched(cli, fwhm):
    cube = starlight(jittered(), fwhm=fwhm, size=81)
    for separation, height in [(12, 1e3), (22, 1e5), (33, 1e7)]:
        cube += height * planet(
            (81, 81), np.linspace(0, 60, 16), separation, 9 * separation, fwhm=fwhm
        )
    cube = noisy(cube)
    out, table = cleaned(cli, cube, fwhm)
    assert np.count_nonzero(out != cube) == table["FILLED"].sum() <= 3


@pytest.mark.parametrize("fwhm", [2.2, 4])
def test_hot_dead_and_struck_pixels_are_filled_and_counted(cli, fwhm):
    sound = noisy(starlight(jittered(), fwhm=fwhm))
    cube = sound.copy()
    cube[:, 12, 30] += 2e4
    cube[:, 60, 22] = 6e5  # stuck at the top
    cube[:, 25, 61] = np.nan
    cube[:, 0, 80] += 2e4
    cube[3, 55, 50] += 3e4
    cube[5, 20, 20:23] += 3e4  # a track
    cube[7, 26, 62] += 3e4  # beside the dead one
    cube[9, 66, 40] -= 3e4
    cube[11, 43, 45] += 2e6  # among the brightest speckles
    out, table = cleaned(cli, cube, fwhm)
    hit = cube != sound
    assert (out != cube)[hit].all() and np.count_nonzero((out != cube) & ~hit) <= 3
    assert table["FILLED"].tolist() == (out != cube).sum(axis=(1, 2)).tolist()
    changes = np.abs(np.diff(sound, axis=0)).max(axis=0)  # what the speckles do by themselves
    assert (np.abs(out - sound) < changes).all()
    assert_array_equal(cleaned(cli, cube, fwhm, "--no-clean")[0], cube)


def test_time_shows_a_hit_that_is_no_sharper_than_undersampled_speckles(cli):
    sound = noisy(starlight([(40, 40)] * 12, fwhm=1.8, boiling=0.002))
    cube = sound.copy()
    cube[4, 45, 47] += sound[0, 43:48, 45:50].max()
    out, _ = cleaned(cli, cube, 1.8)
    assert np.argwhere(out != cube).tolist() == [[4, 45, 47]]
    assert abs(out - sound).max() < 0.05 * abs(cube - sound).max()


@pytest.mark.parametrize("fwhm", [2.2, 4])
def test_larger_damage_becomes_missing(cli, fwhm):
    cube = noisy(starlight(jittered(), fwhm=fwhm))
    cube[6, 10:16, 55:61] += 2e4 * np.random.default_rng(0).uniform(0.5, 1, (6, 6))
    cube[8, 60:70, 10:20] = np.nan
    out, table = cleaned(cli, cube, fwhm)
    assert np.isnan(out[6, 10:16, 55:61]).all() and np.isnan(out[8, 60:70, 10:20]).all()
    assert np.isnan(out).sum() - 100 == table["BLANKED"][6] < 50


@pytest.mark.parametrize("fwhm", [1.8, 4])
@pytest.mark.parametrize("height", [3e3, 3e5])
@pytest.mark.parametrize(
    "angles", [[0] * 7 + [25], [0] * 3 + [25] * 3, [*range(11), 40], range(0, 160, 20)]
)
def test_a_source_that_jumps_between_frames_is_no_blot(cli, angles, height, fwhm):
    cube = starlight([(40, 40)] * len(angles), fwhm=fwhm, boiling=0.003)
    cube = noisy(cube + height * planet((81, 81), angles, 30, 0, fwhm=fwhm))
    assert np.count_nonzero(cleaned(cli, cube, fwhm)[0] != cube) <= 1


def test_a_bad_frame_that_is_kept_is_not_blanked(cli):
    cube = starlight(jittered())
    cube[5] += 3e4 * spot((81, 81), 40, 40, fwhm=30)
    assert np.isfinite(cleaned(cli, noisy(cube))[0]).all()


def test_a_saturated_core_is_missing_and_does_not_grow(cli):
    cube = np.minimum(noisy(starlight(jittered(spread=0.1), leak=1)), 1e6)
    write_frames("cube.fits", cube)
    assert "look saturated" in cli(f"prepare cube.fits {UNMOVED} --fwhm 4 -o out.fits").stderr
    missing = np.isnan(read("out.fits"))
    assert missing[cube == 1e6].all()
    assert missing.sum() < 1.8 * (cube == 1e6).sum()


def test_clean_sigma_sets_the_threshold(cli):
    cube = noisy(np.zeros((12, 81, 81)))
    cube[4, 30, 30] = 150  # 15 sigma
    assert abs(cleaned(cli, cube)[0][4, 30, 30]) < 40
    assert cleaned(cli, cube, more="--clean-sigma 20")[0][4, 30, 30] == 150


def test_a_missing_border_is_not_filled(cli):
    cube = noisy(starlight(jittered()))
    cube[:, 0] = cube[:, :, -1] = np.nan
    assert_array_equal(np.isnan(cleaned(cli, cube)[0]), np.isnan(cube))


COUNTERS = {
    "whole photons": lambda counts: counts,
    "in another unit": lambda counts: counts * 0.37 + 12,
    "flat-fielded": lambda counts: counts / np.random.default_rng(1).normal(1, 0.05, (81, 81)),
    "multiplied": lambda counts: np.random.default_rng(1).normal(
        np.random.default_rng(2).gamma(counts, 300), 10
    ),
}


@pytest.mark.parametrize("share", [1e-5, 2e-4])
@pytest.mark.parametrize("kind", COUNTERS)
def test_single_photons_are_no_hot_pixels(cli, kind, share):
    counts = np.random.default_rng(0).poisson(share * starlight([(40, 40)] * 24))
    cube = COUNTERS[kind](counts)
    level = np.median(cube[counts == 0])
    assert np.nansum(cleaned(cli, cube)[0] - level) > 0.97 * np.sum(cube - level)


@pytest.mark.parametrize("given", ["--fwhm 1.2", ""])
def test_an_undersampled_core_is_no_hot_pixel(cli, given):
    stars = jittered(spread=0.2)
    cube = noisy(np.array([1e5 * spot((81, 81), *star, fwhm=1.2) for star in stars]))
    write_frames("cube.fits", cube)
    cli(f"prepare cube.fits {UNMOVED} {given} -o out.fits")
    assert np.array_equal(read("out.fits")[:, 38:43, 38:43], cube[:, 38:43, 38:43])
