"""S/N, injection and contrast."""

import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from psfcli.detection.snr import Apertures, detect, disc_weights
from psfcli.geometry.sky import Field, sky_offset
from tests.support import (
    centroid,
    mismatch,
    place,
    planet,
    read,
    speckles,
    spectral_speckles,
    spot,
    write_cube,
    write_psf,
    write_sequence,
)


def curve(path):
    with open(path) as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def test_apertures_equal_sums_with_exact_overlaps():
    image = np.random.default_rng(0).normal(size=(31, 31)) + 9 * spot((31, 31), 20, 12)
    assert disc_weights(4.8, 0.3, 0.1).sum() == pytest.approx(np.pi * 2.4**2, rel=1e-3)
    for dx, dy in np.random.default_rng(1).uniform(-0.5, 0.5, (10, 2)):
        plain = (image[8:17, 16:25] * disc_weights(4.8, dx, dy)).sum()
        assert Apertures(image, Field((31, 31), (15, 15)), 4.8).at(
            np.array([5 + dx]), np.array([dy - 3])
        ) == pytest.approx(plain, rel=0.005)


def test_white_noise_at_two_fwhm_follows_students_t():
    rng, field = np.random.default_rng(0), Field((25, 25), (12, 12))
    found = [
        Apertures(rng.normal(size=(25, 25)), field, 4).snr(
            *sky_offset(8, rng.uniform(0, 360) + np.arange(3) * 120)
        )
        for _ in range(700)
    ]
    values, freedom = np.concatenate(found, axis=1)
    assert set(freedom) == {10}
    assert stats.kstest(values, stats.t(10).cdf).pvalue > 0.01
    assert np.mean(np.abs(values) > 2.5) == pytest.approx(2 * stats.t.sf(2.5, 10), rel=0.3)


def test_small_frames_are_nan_where_apertures_are_too_few():
    image, field = np.random.default_rng(0).normal(size=(1, 21, 21)), Field((21, 21), (10, 10))
    maps = detect(image, field, 4, 3)[0]
    assert_array_equal(maps, detect(image, field, 4.0, 3)[0])
    assert (
        np.isnan(maps[0, field.radii() < 2.8]).all()
        and np.isfinite(maps[0, (field.radii() > 3) & (field.radii() < 9)]).all()
    )


@pytest.mark.parametrize("line", ["klip -k 10", "klip -k 10,20", "loci"])
def test_detect_and_contrast_take_any_reduction(cli, fitsverify, line):
    write_sequence(frames=30, flux=4)
    write_psf()
    cli(f"{line} cube.fits --fwhm 4 --pixel-scale 25 -o out.fits")
    cli("detect out.fits -o found.fits --plot found.png")
    fitsverify("found.fits")
    best = read("found.fits", "CANDIDATES")[0]
    assert read("found.fits").shape == read("out.fits").shape
    assert (best["X"], best["Y"]) == pytest.approx(place(12, 40, (20, 20)), abs=0.4)
    assert best["SEP_ARCSEC"] == pytest.approx(0.3, abs=0.01)
    assert best["FAP"] == pytest.approx(stats.t.sf(best["SNR"], best["APERTURES"] - 1))
    cli("contrast out.fits --psf psf.fits --branches 2 -o limits.csv")
    limits = curve("limits.csv")
    assert (
        Path("limits.png").exists()
        and ((limits["throughput"] > 0.05) & (limits["throughput"] < 1.05)).all()
    )
    if "," in line:
        assert_allclose(
            limits["contrast"], np.minimum(limits["contrast_k10"], limits["contrast_k20"])
        )
        assert_array_equal(
            limits["components"], np.where(limits["contrast_k10"] <= limits["contrast_k20"], 10, 20)
        )


def test_a_product_without_candidates_is_still_valid(cli, fitsverify):
    write_sequence(flux=0)
    cli("klip cube.fits -o out.fits")
    cli.refuses("detect out.fits -o found.fits", "--fwhm")
    cli.refuses("detect cube.fits -o found.fits", "not a psfcli product")
    assert "No candidates" in cli("detect out.fits --fwhm 4 --threshold 50 -o found.fits").stdout
    fitsverify("found.fits")


def test_transmission_and_star_flux_scale_the_limits(cli):
    write_sequence(flux=0)
    write_psf()
    Path("mask.txt").write_text("0 0.5\n50 0.5\n")
    cli("klip cube.fits --fwhm 4 -o out.fits")
    for name, options in {
        "plain": "",
        "masked": "--transmission mask.txt",
        "star": "--star-flux 1000",
    }.items():
        cli(f"contrast out.fits --psf psf.fits --branches 1 {options} -o {name}.csv")
    assert_allclose(curve("masked.csv")["contrast"], 2 * curve("plain.csv")["contrast"], rtol=1e-6)
    assert_allclose(curve("star.csv")["contrast"], curve("plain.csv")["contrast"] / 1000, rtol=1e-6)
    cli("run masked.csv.yaml --output-dir again")
    assert_array_equal(curve("again/masked.csv")["contrast"], curve("masked.csv")["contrast"])
    write_sequence(seed=1)
    cli.refuses("contrast out.fits --psf psf.fits -o late.csv", "cube.fits has changed")


def test_contrast_uses_the_products_own_settings(cli):
    write_sequence(flux=0)
    write_psf()
    throughputs = []
    for options in ("--movement 6", "--movement 0", "--movement 6 --highpass 4"):
        cli(f"klip cube.fits --fwhm 4 -k 7 {options} -o out.fits --overwrite")
        cli("contrast out.fits --psf psf.fits --branches 2 -o c.csv --overwrite")
        throughputs.append(curve("c.csv")["throughput"][-2])
    assert throughputs[0] > 1.2 * max(throughputs[1:])


@pytest.mark.parametrize("command", ["klip", "loci", "hotelling"])
def test_planets_at_the_limit_are_found_about_half_the_time(cli, command):
    write_sequence(frames=16, size=61, flux=0)
    write_psf()
    cli(f"{command} cube.fits --psf psf.fits --inner 10 --no-residuals -o out.fits")
    cli("contrast out.fits --branches 3 -o limits.csv")
    limits, found = curve("limits.csv"), []
    for trial in range(12):
        rows, angles = [trial % 2, 3 + trial % 2], [47 * trial, 47 * trial + 150]
        planets = " ".join(
            f"--at {limits['separation'][r]} {a} {limits['contrast'][r]}"
            for r, a in zip(rows, angles)
        )
        cli(f"inject cube.fits --psf psf.fits {planets} -o in.fits --overwrite")
        cli(
            f"{command} in.fits --inner 10 --no-residuals -o "
            f"{'found' if command == 'hotelling' else 'r'}.fits --overwrite"
        )
        if command != "hotelling":
            cli("detect r.fits -o found.fits --overwrite")
        table = read("found.fits", "CANDIDATES")
        for row, angle in zip(rows, angles):
            x, y = place(limits["separation"][row], angle, (30, 30))
            found.append(
                (
                    table["SNR"][np.hypot(table["X"] - x, table["Y"] - y) < 2]
                    > limits["threshold"][row]
                ).any()
            )
    assert 0.25 <= np.mean(found) <= 0.75


PSFS = {
    "plain": spot((21, 21), 10, 10),
    "one plane": spot((21, 21), 10, 10)[None],
    "several": np.array([0.5, 1, 1.5])[:, None, None] * spot((21, 21), 10, 10),
    "drifting": np.array([spot((31, 31), 15 + shift, 15) for shift in (-5, 0, 4)]),
    "even": spot((20, 20), 9.5, 9.5),
    "off centre": spot((24, 27), 15.2, 10.7),
}


@pytest.mark.parametrize("form", PSFS)
def test_injection_with_any_form_of_psf(cli, fitsverify, form):
    cube, angles = write_sequence(flux=0)
    fits.writeto("psf.fits", PSFS[form])
    cli(
        "inject cube.fits --psf psf.fits --at 12 40 100 --at 8.25 200 -50 -o out.fits --plot "
        "out.png"
    )
    fitsverify("out.fits")
    expected = 100 * planet((41, 41), angles, 12, 40) - 50 * planet((41, 41), angles, 8.25, 200)
    assert_allclose(read("out.fits") - cube, expected, atol=0.4)
    assert_array_equal(read("out.fits", "PARANG"), angles)


def test_injection_at_and_past_the_edge(cli):
    write_cube("cube.fits", speckles(2), [0, 0])
    write_psf()
    assert "clipped" in cli("inject cube.fits --psf psf.fits --at 19 0 100 -o out.fits").stderr
    assert_allclose(
        read("out.fits") - speckles(2), 100 * planet((41, 41), [0, 0], 19, 0), atol=0.01
    )
    cli.refuses("inject cube.fits --psf psf.fits --at 40 0 100 -o far.fits", "outside")
    cli.refuses("inject cube.fits --at 9 0 100 -o far.fits", "--psf")


def test_injection_per_wavelength_leaves_the_library_and_needs_no_side_files(cli):
    wavelengths, angles = [1, 1.2, 1.4], np.arange(4) * 30.0
    cube, library = spectral_speckles(4, wavelengths), spectral_speckles(5, wavelengths, seed=1)
    write_cube("cube.fits", cube)
    write_cube("library.fits", library)
    fits.writeto("psf.fits", np.array([spot((25, 25), 12, 12, 3 * w) for w in wavelengths]))
    for name, values in {"a": angles, "w": wavelengths, "s": [1, 0, 2]}.items():
        np.savetxt(f"{name}.txt", values)
    reading = "--angles a.txt --wavelengths w.txt --reference library.fits --mirror --center 21 19"
    cli(f"inject cube.fits {reading} --psf psf.fits --spectrum s.txt --at 9 90 1000 -o out.fits")
    added = read("out.fits")[0] - cube[0]
    assert_allclose(added.max(axis=(1, 2)), [1000, 0, 2000], atol=0.1)
    assert_allclose(centroid(added[2]), (30, 19), atol=0.01)
    assert_array_equal(read("out.fits", "REFERENCE"), library)
    cli("klip out.fits -o alone.fits")
    cli(f"klip out.fits {reading} --psf psf.fits -o told.fits")
    assert mismatch(read("alone.fits"), read("told.fits")) == 0


def test_reading_options_that_inject_applied_are_not_applied_again(cli):
    _, angles = write_sequence(flux=0)
    write_psf()
    np.savetxt("stars.txt", 20 + np.random.default_rng(0).uniform(-0.1, 0.1, (20, 2)))
    reading = "--psf psf.fits --negate-angles --angle-offset 30 --centers stars.txt"
    cli(f"inject cube.fits {reading} --at 12 100 500 -o in.fits")
    assert "shifted" not in cli(f"klip in.fits {reading} -k 5 --movement 4 -o out.fits").stderr
    assert_allclose(read("out.fits", "FRAMES")["ANGLE"], 30 - angles)
    cli("detect out.fits -o found.fits")
    best = read("found.fits", "CANDIDATES")[0]
    assert (best["SEP"], best["PA"]) == (pytest.approx(12, abs=0.3), pytest.approx(100, abs=1))
