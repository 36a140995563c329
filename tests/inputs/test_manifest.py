"""Where angles, wavelengths and centres come from."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psfcli
from tests.support import read, speckles, spectral_speckles, write_cube, write_sequence

CUBE = speckles(6, 16).round()


ANGLES = np.arange(6) * 10.0


def load(*inputs, **options):
    return psfcli.load(psfcli.InputSettings(inputs=inputs, **options))


def info(cli, line):
    return json.loads(cli(f"info {line} --json").stdout)


def test_option_then_side_file_then_header(cli):
    write_cube("night/cube.fits", CUBE, ANGLES, ROT=77, PSFCENTX=7, PSFCENTY=9)
    assert (info(cli, "night")["angles"][1], info(cli, "night")["center"]) == (10, [7, 9])
    np.savetxt("night/parang.txt", 2 * ANGLES)
    assert (
        info(cli, "night")["angles"][1] == 20
        and info(cli, "night")["origins"]["angles"] == "parang.txt"
    )
    found = info(cli, "night --angles ROT --center 6 5")
    assert (found["angles"][1], found["center"]) == (77, [6, 5])
    np.savetxt("night/derot_angles.txt", 3 * ANGLES)
    cli.refuses("klip night -o out.fits", "parang.txt", "derot_angles.txt", "--angles")


@pytest.mark.parametrize(
    ("unit", "factor"), [("um", 1), ("nm", 1e3), ("Angstrom", 1e4), ("m", 1e-6)]
)
@pytest.mark.parametrize("stated", [True, False])
def test_one_cube_per_exposure_with_a_spectral_wcs(cli, unit, factor, stated):
    cube = spectral_speckles(3, [1, 1.1, 1.2], 16)
    cards = {"CTYPE3": "WAVE", "CRVAL3": 1.1 * factor, "CDELT3": 0.1 * factor, "CRPIX3": 2} | (
        {"CUNIT3": unit} if stated else {}
    )
    for number, exposure in enumerate(cube):
        write_cube(f"night/{number}.fits", exposure, PARANG=10 * number, **cards)
    observation = load("night")
    assert_array_equal(observation.cube, cube)
    assert_allclose(observation.wavelengths, [1, 1.1, 1.2])
    assert any("from their size" in w for w in observation.warnings) == (
        not stated and unit != "um"
    )


def test_planes_listed_as_pyklip_lists_them(cli):
    cube = spectral_speckles(4, [1, 1.1, 1.2], 16)
    write_cube(
        "cube.fits", cube.reshape(12, 16, 16), np.repeat(ANGLES[:4], 3), np.tile([1, 1.1, 1.2], 4)
    )
    assert_array_equal(load("cube.fits").cube, cube)
    assert_array_equal(load("cube.fits").angles, ANGLES[:4])


def test_wavelengths_are_never_assumed_or_stretched(cli):
    write_cube("cube.fits", spectral_speckles(6, [1, 1.1, 1.2], 16), ANGLES)
    cli.refuses("klip cube.fits -o out.fits", "--wavelengths")
    np.savetxt("four.txt", [1, 1.1, 1.2, 1.3])
    cli.refuses("klip cube.fits --wavelengths four.txt -o out.fits", "4 wavelengths")
    np.savetxt("scal.txt", [1.2, 1.2 / 1.1, 1])
    cli.refuses("klip cube.fits --wavelengths scal.txt -o out.fits", "--scale-factors")
    assert_allclose(load("cube.fits", scale_factors="scal.txt").wavelengths, [1, 1.1, 1.2])


def test_angles_follow_file_names_where_a_table_has_them(cli):
    for number in (1, 2, 10):
        write_cube(f"night/f{number}.fits", CUBE[0] + number)
    Path("log.csv").write_text(
        "file,parang\nraw/f10.fits,100\nf7.fits,70\nf1.fits,10\nf2.fits,20\n"
    )
    Path("bare.txt").write_text("10\n20\n100\n")
    by_letter = "night/f1.fits night/f10.fits night/f2.fits"
    assert info(cli, "night --angles log.csv")["angles"] == [10, 20, 100]
    assert info(cli, f"{by_letter} --angles log.csv")["angles"] == [10, 100, 20]
    assert "order f1.fits, f10.fits, f2.fits" in cli(f"info {by_letter} --angles bare.txt").stderr
    write_cube("night/f3.fits", CUBE[0])
    cli.refuses("info night --angles log.csv", "no row for f3.fits")
    cli.refuses("info night --angles bare.txt", "3 angles for 4 frames", "1 in f10.fits")
    Path("bare.txt").write_text("10\n20\n-9999\n100\n")
    cli.refuses("info night --angles bare.txt", "-9999", "frame 2")


def test_each_cube_may_have_its_own_angle_file(cli):
    for number in (1, 2):
        write_cube(f"night/cube_{number}.fits", CUBE[number:])
        write_cube(f"night/angles_{number}.fits", ANGLES[number:])
    write_cube("night/cube_err.fits", CUBE)
    write_cube("night/ref_angles.fits", ANGLES)
    assert info(cli, "night")["angles"] == [*ANGLES[1:], *ANGLES[2:]]


@pytest.mark.parametrize("heading", ["y,x", "ycen,xcen", "star_y,star_x", "row,col"])
def test_centres_go_by_their_columns_names(cli, heading):
    write_cube("cube.fits", CUBE, ANGLES)
    Path("stars.csv").write_text(heading + "\n6.5,9.5" * 6)
    assert info(cli, "cube.fits --centers stars.csv")["center"] == [9.5, 6.5]
    Path("stars.csv").write_text("a,b" + "\n6.5,9.5" * 6)
    cli.refuses("info cube.fits --centers stars.csv", "which column is x")


@pytest.mark.parametrize(
    "options",
    [
        "--angle-offset 3",
        "--angle-offset 3 --angles PARANG",
        "--negate-angles",
        "--drop-frames 0-2",
        "--bin 2",
        "--center 21 19",
    ],
)
def test_an_option_that_made_a_prepared_file_is_not_applied_to_it_again(cli, options):
    write_sequence()
    cli(f"prepare cube.fits --fwhm 4 --find-star none {options} -o clean.fits")
    cli.refuses(f"klip clean.fits {options} -o out.fits", options.split()[0], "twice")
    cli("inject clean.fits --at 10 20 5 -o once.fits")
    cli("inject once.fits --at 10 90 5 -o again.fits")
    cli.refuses(f"klip again.fits {options} -o out.fits", options.split()[0], "twice")


def test_options_that_are_still_true_of_a_prepared_file_may_be_repeated(cli):
    _, angles = write_sequence()
    np.savetxt("a.txt", angles)
    options = "--fwhm 4 --center 20 20 --angles a.txt --angle-offset 3"
    cli(f"prepare cube.fits --find-star none {options} -o clean.fits")
    cli(f"klip clean.fits {options} -o out.fits")
    assert read("out.fits", "FRAMES")["ANGLE"] == pytest.approx(angles + 3)
