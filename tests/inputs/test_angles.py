"""Angles, and what the rest of the files say of their unit and their zero."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import psfcli
from psfcli.inputs.side_files import read_angles
from tests.inputs.instruments.support import info, warned
from tests.support import read, speckles, write_cube, write_psf, write_sequence

CUBE = speckles(4, 16)


def rolled(angle):
    """Cards by which Astropy finds the frame's +y axis at this position angle."""
    cos = 3e-6 * np.cos(np.radians(angle))
    sin = 3e-6 * np.sin(np.radians(angle))
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 20}
    cards |= {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
    below, above = WCS(cards).pixel_to_world([0, 0], [0, 10])
    assert below.position_angle(above).deg == pytest.approx(angle % 360, abs=0.01)
    return cards


@pytest.mark.parametrize(
    ("roll", "options", "contradicts"),
    [
        (lambda angle: angle + 0.5, "", False),
        (lambda angle: angle - 360, "", False),
        (lambda angle: angle + 30, "", True),
        (lambda angle: angle + 30, "--angles PARANG", True),
        (lambda angle: angle + 30, "--angle-offset 30", False),
        (lambda angle: -angle, "", True),
        (lambda angle: -angle, "--negate-angles", False),
        (lambda angle: 0.1, "", True),
    ],
)
def test_an_angle_is_compared_with_the_wcs(cli, roll, options, contradicts):
    for frame, angle in zip(CUBE, [20, 30, 40, 50]):
        write_cube(f"{angle}.fits", frame, PARANG=angle, **rolled(roll(angle)))
    assert warned(info(cli, f". {options}"), "WCS is rolled") == contradicts


@pytest.mark.parametrize(("roll", "contradicts"), [(20, False), (35, False), (125, True)])
def test_a_cubes_wcs_may_be_for_any_moment_of_it(cli, roll, contradicts):
    write_cube("cube.fits", CUBE, [20, 30, 40, 50], **rolled(roll))
    assert warned(info(cli, "."), "WCS is rolled") == contradicts


def test_one_angle_for_many_frames_is_pointed_out(cli):
    write_cube("cube.fits", CUBE, PARANG=20)
    extensions = [fits.ImageHDU(frame, name="SCI") for frame in CUBE]
    primary = fits.PrimaryHDU(header=fits.Header({"PARANG": 20}))
    fits.HDUList([primary, *extensions]).writeto("extensions.fits")
    write_cube("listed.fits", CUBE, [20, 30, 40, 50], PARANG=20)
    write_cube("channels.fits", CUBE, None, [1, 1.1, 1.2, 1.3], PARANG=20)
    names = ["cube", "extensions", "listed", "channels"]
    doubted = [name for name in names if warned(info(cli, f"{name}.fits"), "one angle")]
    assert doubted == ["cube", "extensions"]


def test_a_dropped_file_needs_no_angle(cli):
    write_cube("0.fits", CUBE[0], PARANG=20)
    write_cube("1.fits", CUBE[1])
    write_cube("2.fits", CUBE[2], PARANG=40)
    assert info(cli, ". --drop-frames 1")["angles"] == [20, 40]


SHORT = np.array([1.5, 2.25, 3.5, 4.75])  # degrees that could be radians
LONG = np.array([20.5, 35.5, 50.5, 65.5])


def load(inputs, **options):
    settings = psfcli.InputSettings(inputs=inputs, center=(8, 8), fwhm=3, **options)
    observation = psfcli.load(settings)
    spoilt = {doubt.quantity for doubt in observation.doubts if "radians" in doubt.cause}
    return observation.angles, spoilt


def write_frames(cards):
    for number, (frame, own) in enumerate(zip(CUBE, cards)):
        write_cube(f"night/{number}.fits", frame, **own)


@pytest.mark.parametrize("cards", [lambda angle: {"PARANG": angle}, rolled])
@pytest.mark.parametrize(("truth", "unit"), [(SHORT, 1), (LONG, np.degrees(1))])
def test_the_headers_rotation_tells_the_unit_whatever_the_sign_and_zero(cli, cards, truth, unit):
    write_frames([cards(100 - angle) for angle in truth])
    np.savetxt("a.txt", truth / unit)
    angles, spoilt = load("night", angles="a.txt")
    assert_allclose(angles, truth)
    assert not spoilt


@pytest.mark.parametrize(("truth", "unit"), [(SHORT, 1), (LONG, np.degrees(1))])
def test_a_cubes_one_angle_tells_the_unit(cli, truth, unit):
    write_cube("cube.fits", CUBE, PARANG=truth[0] + 0.2)
    np.savetxt("a.txt", truth / unit)
    angles, spoilt = load("cube.fits", angles="a.txt")
    assert_allclose(angles, truth)
    assert not spoilt


@pytest.mark.parametrize("cards", [{"PARANG": 0}, rolled(0.01), rolled(1.2), {"PARANG": 140}])
def test_a_placeholder_or_an_unrelated_angle_tells_nothing(cli, cards):
    write_cube("cube.fits", CUBE, **cards)
    np.savetxt("a.txt", np.radians(LONG))
    assert load("cube.fits", angles="a.txt")[1] == {"angles"}


def test_radians_that_were_unwrapped_past_a_full_turn_are_not_taken_for_degrees(cli):
    np.savetxt("a.txt", np.radians(LONG + 320))
    write_cube("cube.fits", CUBE)
    assert load("cube.fits", angles="a.txt")[1] == {"angles"}
    write_frames([{"PARANG": (angle + 320) % 360} for angle in LONG])
    angles, spoilt = load("night", angles="a.txt")
    assert_allclose(angles, LONG + 320)
    assert not spoilt


def test_a_heading_of_zero_is_named_as_the_cause_of_an_angle_too_many(cli):
    write_cube("cube.fits", CUBE)
    np.savetxt("a.txt", LONG, header="0", comments="")
    cli.refuses("info cube.fits --angles a.txt", "5 angles", "heading")


def beta_pic_from_paranal(minutes):
    """Header cards, and the position angle of the zenith by Astropy's own transformations."""
    site = EarthLocation(lat=-24.627 * units.deg, lon=-70.404 * units.deg)
    times = Time("2013-02-01T02:10") + np.asarray(minutes) * units.min
    with iers.conf.set_temp("auto_download", False):
        zenith = SkyCoord(0, 90, unit="deg", frame=AltAz(obstime=times, location=site)).icrs
    angles = SkyCoord(86.821, -51.066, unit="deg").position_angle(zenith).wrap_at("180d").deg
    cards = {"RA": 86.821, "DEC": -51.066, "OBSGEO-B": -24.627, "OBSGEO-L": -70.404}
    return [cards | {"MJD-OBS": day} for day in times.mjd], angles


@pytest.mark.parametrize("place", ["side file", "cards", "cube"])
@pytest.mark.parametrize(("step", "unit"), [(2, 1), (30, np.degrees(1))])
def test_the_time_and_site_tell_the_unit(cli, place, step, unit):
    cards, truth = beta_pic_from_paranal(step * np.arange(4))
    truth = truth - truth[0] + 0.5
    assert np.abs(truth / unit).max() < 2 * np.pi
    np.savetxt("a.txt", truth / unit)
    if place == "cube":
        write_cube("night/cube.fits", CUBE, **cards[0])
        days = np.array([each["MJD-OBS"] for each in cards])
        fits.append("night/cube.fits", days, fits.Header({"EXTNAME": "MJD"}))
    elif place == "cards":
        write_frames([own | {"PARANG": angle / unit} for own, angle in zip(cards, truth)])
    else:
        write_frames(cards)
    angles, spoilt = load("night", angles=None if place == "cards" else "a.txt")
    assert_allclose(angles, truth)
    assert not spoilt


def test_the_parallactic_angle_itself_tells_a_cubes_unit(cli):
    cards, truth = beta_pic_from_paranal([60, 70, 80, 90])
    write_cube("cube.fits", CUBE, np.radians(truth), **cards[0])
    assert_allclose(load("cube.fits")[0], truth)


@pytest.mark.parametrize(
    ("comment", "size"),
    [("", 1), ("[deg] angle", 1), ("[rad] angle", np.degrees(1)), ("in radians", np.degrees(1))],
)
def test_a_cards_comment_states_its_unit(cli, comment, size):
    write_frames([{}] * 4)
    for number, value in enumerate(SHORT):
        fits.setval(f"night/{number}.fits", "PARANG", value=value, comment=comment)
    for keyword in (None, "PARANG"):
        angles, spoilt = load("night", angles=keyword)
        assert_allclose(angles, SHORT * size)
        assert spoilt == (set() if comment else {"angles"})


@pytest.mark.parametrize(
    ("values", "spoilt"),
    [([0] * 4, set()), ([-5, -5, 5, 5], set()), ([1.2] * 4, {"north"}), (SHORT, {"angles"})],
)
def test_what_an_unknown_unit_spoils(cli, values, spoilt):
    write_cube("cube.fits", CUBE, values)
    assert load("cube.fits")[1] == spoilt
    assert not load("cube.fits", angle_unit="deg")[1]


@pytest.mark.parametrize(("unit", "size"), [("Radians", np.degrees(1)), ("arcmin", 1 / 60)])
def test_a_stated_unit_counts(cli, unit, size):
    write_cube("cube.fits", CUBE)
    write_cube("a.fits", SHORT, BUNIT=unit)
    assert_allclose(load("cube.fits", angles="a.fits")[0], SHORT * size)


@pytest.mark.slow
def test_radians_withhold_every_number_until_the_option_settles_them(cli):
    cube, angles = write_sequence(flux=30)
    write_cube("cube.fits", cube, np.radians(angles))
    write_psf()
    reading = "cube.fits --psf psf.fits --center 20 20"
    cli(f"pca {reading} -k 3 -o guess.fits")
    errors = "--center-error 0 --north-error 0"
    assert "--angle-unit" in cli(f"measure guess.fits --at 12 40 {errors} -o b.fits").output
    (row,) = read("b.fits", "COMPANIONS")
    assert np.isnan([row[key] for key in ("FLUX", "FLUX_LIMIT", "SNR", "SEP_ERR")]).all()
    cli("contrast guess.fits --branches 1 -o limits.csv")
    assert np.isnan(np.genfromtxt("limits.csv", delimiter=",", names=True)["flux"]).all()
    assert "--angle-unit" in Path("limits.csv.yaml").read_text()

    cli(f"pca {reading} -k 3 --angle-unit rad -o right.fits")
    cli("measure right.fits --at 12 40 -o right_b.fits")
    (row,) = read("right_b.fits", "COMPANIONS")
    for key, truth in (("SEP", 12), ("PA", 40), ("FLUX", 30)):
        assert abs(row[key] - truth) < 3 * row[f"{key}_ERR"] < 0.3 * truth


@pytest.mark.parametrize("has_doubts", [True, False])
def test_an_earlier_product_that_could_be_in_radians_withholds_its_candidates(cli, has_doubts):
    write_cube("cube.fits", *write_sequence(flux=100))
    cli("pca cube.fits --center 20 20 --fwhm 4 -k 3 -o new.fits")
    cli("detect new.fits -o sound.fits")
    assert read("sound.fits", "CANDIDATES")["FAP_FIELD"][0] < 0.01
    # As version 0.2 wrote it. Those before had only the warning.
    cause = "the angles of a.txt all lie within +-2pi, like radians, but were read as degrees"
    tables = {"WARNINGS": {"WARNING": [cause]}}
    if has_doubts:
        row = {"QUANTITY": "north", "ERROR": np.nan, "CAUSE": cause, "REMEDY": "give --north-error"}
        tables["DOUBTS"] = [row]
    with fits.open("new.fits") as hdus:
        old = [hdu for hdu in hdus if hdu.name not in ("WARNINGS", "DOUBTS")]
        old += [fits.BinTableHDU(Table(rows), name=name) for name, rows in tables.items()]
        fits.HDUList(old).writeto("old.fits")
    assert "--angle-unit" in cli("detect old.fits -o found.fits").output
    assert np.isnan(read("found.fits", "CANDIDATES")["FAP_FIELD"][0])


@pytest.mark.parametrize(("unit", "size"), [("rad E of N", 180 / np.pi), ("ADU/s/pixel", 1)])
def test_a_unit_among_other_words(tmp_path, recwarn, unit, size):
    fits.writeto(tmp_path / "a.fits", np.array([6.0, 6.5]), fits.Header({"BUNIT": unit}))
    assert_allclose(read_angles(tmp_path / "a.fits").value, [6 * size, 6.5 * size])
    assert not recwarn


def test_prepared_frames_keep_the_doubt_until_it_is_settled(cli):
    write_cube("cube.fits", CUBE, SHORT)
    cli("prepare cube.fits --center 8 8 --find-star none --no-align --fwhm 3 -o clean.fits")
    assert load("clean.fits")[1] == {"angles"}
    assert not load("clean.fits", angle_unit="deg")[1]
    np.savetxt("a.txt", LONG)
    assert not load("clean.fits", angles="a.txt")[1]
    cli.refuses(
        "klip clean.fits --angle-unit rad -o out.fits", "Make it again with --angle-unit rad"
    )
