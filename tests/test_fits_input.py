"""FITS as it comes, and folders as pipelines leave them."""

import contextlib
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import psfcli
from tests.support import speckles, spectral_speckles, write_cube, write_psf

CUBE = speckles(6, 16).round()
ANGLES = np.arange(6) * 10.0


def load(*inputs, **options):
    return psfcli.load(psfcli.InputSettings(inputs=inputs, **options))


def info(cli, line):
    return json.loads(cli(f"info {line} --json").stdout)


def scaled(kind, **options):
    hdu = fits.PrimaryHDU(CUBE.copy())
    hdu.scale(kind, **options)
    return [hdu]


LAYOUTS = {
    "float64": lambda: [fits.PrimaryHDU(CUBE.astype("f8"))],
    "int64": lambda: [fits.PrimaryHDU(CUBE.astype("i8"))],
    "unsigned": lambda: [fits.PrimaryHDU(CUBE.astype("u2"))],
    "scaled": lambda: scaled("int16", bscale=0.25, bzero=300),
    "extension": lambda: [
        fits.PrimaryHDU(),
        fits.ImageHDU(CUBE * 0, name="ERR"),
        fits.ImageHDU(CUBE),
    ],
    "sci": lambda: [fits.PrimaryHDU(CUBE[0]), fits.ImageHDU(CUBE, name="SCI")],
    "one per frame": lambda: [
        fits.PrimaryHDU(),
        *(fits.ImageHDU(f, name=f"FRAME{n}") for n, f in enumerate(CUBE)),
    ],
    "primary too": lambda: [fits.PrimaryHDU(CUBE[0]), *map(fits.ImageHDU, CUBE[1:])],
    "length-1 axes": lambda: [fits.PrimaryHDU(CUBE[None, :, None])],
    "rice": lambda: [fits.PrimaryHDU(), fits.CompImageHDU(CUBE.astype("u2"))],
    "float tiles": lambda: [
        fits.PrimaryHDU(),
        fits.CompImageHDU(CUBE, compression_type="GZIP_2", quantize_level=0),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["cube.fits", "cube.fits.gz"])
def test_layouts_give_the_native_array(cli, layout, name):
    fits.HDUList([*LAYOUTS[layout](), fits.ImageHDU(ANGLES, name="PARANG")]).writeto(name)
    observation = load(name)
    assert_array_equal(observation.cube[:, 0], CUBE)
    assert_array_equal(observation.angles, ANGLES)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_blank_is_missing(cli, kind):
    values = CUBE.astype("i4")
    values[2, 3, 4] = -99
    fits.HDUList(
        [fits.PrimaryHDU(), kind(values, fits.Header({"BLANK": -99, "PARANG": 1}))]
    ).writeto("cube.fits")
    assert_array_equal(load("cube.fits").cube[:, 0], np.where(values == -99, np.nan, CUBE))


def with_card(raw, old, new):
    start = raw.index(old.encode())
    return raw[:start] + new.encode("latin-1").ljust(80) + raw[start + 80 :]


@pytest.mark.parametrize(
    "card",
    [
        "PARANG  = 1.25d1",
        "parang  = 12.5 / é",
        "PARANG= 12.5",
        "PARANG  = '12.5'",
        "HIERARCH PARANG = 12.5",
    ],
)
def test_cards_that_break_the_standard(cli, card):
    write_cube("frame.fits", CUBE[0], PARANG=0, OBJECT="x", JUNK=0)
    raw = with_card(Path("frame.fits").read_bytes(), "PARANG", card)
    raw = with_card(
        with_card(raw, "OBJECT", "OBJECT  = HD 1 / no quotes"), "JUNK", "BAD KEY = 'open"
    )
    Path("frame.fits").write_bytes(with_card(raw, "END  ", "")[: 2880 + CUBE[0].nbytes + 2000])
    found = info(cli, "frame.fits")
    assert (found["angles"], found["target"]) == ([12.5], "HD 1")
    assert_array_equal(load("frame.fits").cube[0, 0], CUBE[0])


DAMAGE = {
    "truncated": (lambda raw: raw[:5000], "truncated"),
    "cut header": (lambda raw: raw[:300], "truncated"),
    "cut extension": (lambda raw: raw[:-5000], "truncated"),
    "empty": (lambda raw: b"", "not a FITS file"),
    "web page": (lambda raw: b"<html>Log in</html>", "not a FITS file"),
    "cut gzip": (lambda raw: gzip.compress(raw)[:900], "truncated"),
    "huge": (lambda raw: with_card(raw, "NAXIS3", "NAXIS3  = 999999999999"), "promises"),
    "huge gzip": (
        lambda raw: gzip.compress(with_card(raw, "NAXIS3", "NAXIS3  = 999999999")),
        "promises",
    ),
    "negative": (lambda raw: with_card(raw, "NAXIS1", "NAXIS1  = -16"), "NAXIS1"),
    "axes": (lambda raw: with_card(raw, "NAXIS ", "NAXIS   = 99999999"), "NAXIS"),
    "bitpix": (lambda raw: with_card(raw, "BITPIX", "BITPIX  = 12"), "BITPIX"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damaged_files_are_refused(cli, kind):
    write_cube("cube.fits", CUBE, ANGLES)
    Path("cube.fits").write_bytes(DAMAGE[kind][0](Path("cube.fits").read_bytes()))
    cli.refuses("klip cube.fits -o out.fits", "cube.fits", DAMAGE[kind][1])


def test_frames_past_the_limit_are_refused(cli):
    write_cube("wide.fits", np.zeros((4, 20_000), "u1"), PARANG=0)
    cli.refuses("info wide.fits", "limit of 16384")


KEYS = (
    "NAXIS NAXIS1 NAXIS3 BITPIX PCOUNT BSCALE BZERO CTYPE1 CTYPE3 CRVAL3 CDELT3 CD1_1 "
    "PARANG PSFCENTX PSFCENTY PIXSCALE RA DEC TELESCOP INSTRUME ZIMAGE TFIELDS XTENSION "
    "LAM_MIN DLOGLAM PSFCLI COMMAND FWHM"
)
VALUES = [
    "0",
    "1",
    "-1",
    "3",
    "1e308",
    "1e-320",
    "T",
    "''",
    "'WAVE'",
    "'WAVE-LOG'",
    "'RA'",
    "'JWST'",
    "'GPI'",
    "'NIRC2'",
    "'SPHERE'",
    "'inject'",
    "NaN",
    "(1,2)",
    "'",
    "",
]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(1, 30), st.sampled_from(KEYS.split()), st.sampled_from(VALUES)),
        max_size=8,
    ),
    st.booleans(),
)
def test_any_header_is_read_or_refused(cli, edits, in_extension):
    write_cube("cube.fits", CUBE, ANGLES, **{f"SPARE{n}": n for n in range(26)})
    raw = bytearray(Path("cube.fits").read_bytes())
    for place, key, value in edits:
        start = 80 * place + raw.rfind(b"XTENSION") * in_extension
        raw[start : start + 80] = f"{key:8}= {value}".ljust(80).encode()
    Path("cube.fits").write_bytes(raw)
    with contextlib.suppress(psfcli.InputError):
        observation = load("cube.fits")
        assert (
            len(observation.angles) == len(observation.cube)
            and not np.isinf(observation.cube).any()
        )


def test_many_files_go_in_natural_order(cli):
    for number in range(120):
        write_cube(f"night/f{number}.fits", CUBE[0] + number, PARANG=number)
    for source in ("night", "night/f*.fits"):
        assert_array_equal(load(source).angles, range(120))
        assert_array_equal(load(source).cube[:, 0, 0, 0] - CUBE[0, 0, 0], range(120))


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


def test_a_folder_is_sorted_out(cli):
    write_cube("night/a.fits", CUBE, ANGLES, OBJECT="star")
    write_cube("night/b.fits", CUBE + 1, IS_PSF=True, OBJECT="other")
    write_cube("night/c.fits", CUBE[0], IMAGETYP="Dark Frame")
    write_cube("night/master_flat.fits", CUBE[0])
    write_psf("night/star_psf.fits", 3)
    Path("night/notes.txt").write_text("clouds")
    Path("night/._a.fits").write_text("resource fork")
    cli("klip night -o night/result.fits")
    cli("inject night --at 4 0 1 -o night/planted.fits")
    found = info(cli, "night")
    assert (found["frames"], found["reference_frames"], round(found["fwhm"], 2)) == (6, 6, 3)
    assert {Path(path).name for path in found["set_aside"]} == {
        "c.fits",
        "master_flat.fits",
        "result.fits",
        "planted.fits",
    }
    assert all(
        word in cli("info night").stdout
        for word in ("Dark Frame", "klip product", "Fewest", "50.00°")
    )
    assert info(cli, "night/planted.fits")["reference_frames"] == 6
    cli.refuses("klip night/result.fits -o out.fits", "klip product")


@pytest.mark.parametrize(
    ("other", "names", "choice"),
    [
        ({"OBJECT": "B"}, ("target A", "target B"), "target=A"),
        ({"FILTER": "K"}, ("filter H", "filter K"), "H"),
        ({}, ("16x16", "12x16"), "16x16"),
    ],
)
def test_a_mix_is_refused_until_one_group_is_chosen(cli, other, names, choice):
    cards = {"OBJECT": "A", "FILTER": "H"}
    write_cube("night/1.fits", CUBE, ANGLES, **cards)
    write_cube("night/2.fits", CUBE if other else CUBE[:, :, :12], ANGLES, **cards | other)
    cli.refuses("klip night -o out.fits", *names, "--select")
    assert info(cli, f"night --select {choice}")["frames"] == 6
    cli.refuses("info night --select Z", "matches none")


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


def test_mixed_scales_are_refused_and_mixed_exposure_times_pointed_out(cli):
    write_cube("night/1.fits", CUBE, ANGLES, PIXSCALE=10, EXPTIME=1)
    write_cube("night/2.fits", CUBE, ANGLES, PIXSCALE=10, EXPTIME=10)
    assert "1 to 10 s" in cli("info night").stderr
    fits.setval("night/2.fits", "PIXSCALE", value=40)
    cli.refuses("info night", "10 and 40 mas")
