"""The commands as users run them: what a product holds, and what bad input gets."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import psfcli
from psfcli.io.atomic import whole_file
from psfcli.settings.commands import COMMANDS
from tests.support import (
    ROOT,
    brightest,
    mismatch,
    place,
    planet,
    read,
    snr,
    speckles,
    spectral_speckles,
    spot,
    write_cube,
    write_psf,
    write_sequence,
)


def test_a_klip_product(cli, fitsverify):
    _, angles = write_sequence(
        OBJECT="HD 1", INSTRUME="CAM", BUNIT="ADU", **{"DATE-OBS": "2020-01-02"}
    )
    before = Path("cube.fits").read_bytes()
    result = cli("klip cube.fits --fwhm 4 -k 6 -o out.fits --plot out.png --profile")
    assert (
        "assumed to be at (20, 20)" in result.stderr
        and "out.fits" in result.stdout
        and "solving" in result.stdout
    )
    assert Path("cube.fits").read_bytes() == before and Path("out.png").read_bytes()[1:4] == b"PNG"
    fitsverify("out.fits")
    with fits.open("out.fits") as hdus:
        assert all(hdu.verify_checksum() == 1 and hdu.verify_datasum() == 1 for hdu in hdus)
        header = hdus[0].header
        assert hdus[0].shape == (1, 41, 41) and hdus["RESIDUALS"].shape == (1, 20, 41, 41)
        assert [
            header[key] for key in ("OBJECT", "INSTRUME", "BUNIT", "DATE-OBS", "CRPIX1", "FORMATV")
        ] == ["HD 1", "CAM", "ADU", "2020-01-02", 21, 1]
        assert (
            "assumed" in str(header["HISTORY"]) and "assumed" in hdus["WARNINGS"].data["WARNING"][0]
        )
        assert_allclose(hdus["FRAMES"].data["ANGLE"], angles)
        assert hdus["FRAMES"].data["MAX_REFS"].max() < 20
        assert tuple(hdus["INPUTS"].data[0])[2:] == (
            len(before),
            hashlib.sha256(before).hexdigest(),
        )
        job = yaml.safe_load("\n".join(hdus["CONFIG"].data["YAML"]))["jobs"][0]
        assert (job["components"], job["outer"], job["mode"], job["combine"]) == (
            [6],
            20,
            "adi",
            "mean",
        )
    assert brightest("out.fits") == pytest.approx((12, 40), abs=0.6)


def test_the_api_and_the_command_agree(cli):
    write_sequence()
    cli("loci cube.fits --fwhm 4 -o cli.fits --no-residuals")
    outcome = psfcli.run(psfcli.LociSettings(inputs="cube.fits", fwhm=4, output="api.fits"))
    in_memory = psfcli.reduce(
        psfcli.load(psfcli.InputSettings(inputs="cube.fits", fwhm=4)), psfcli.LociSettings()
    )
    assert (
        outcome.written == (Path("api.fits").absolute(),) and outcome.warnings == in_memory.warnings
    )
    assert (
        mismatch(read("api.fits"), read("cli.fits"))
        == mismatch(in_memory.image, read("cli.fits"))
        == 0
    )
    assert mismatch(in_memory.residuals(), read("api.fits", "RESIDUALS")) == 0
    assert "RESIDUALS" not in [row[1] for row in fits.info("cli.fits", False)]


@pytest.mark.parametrize("command", ["klip", "loci", "hotelling"])
def test_the_wcs_is_north_up_whatever_the_input_roll(cli, fitsverify, command):
    angles, step, (cos, sin) = (
        np.linspace(0, 90, 20),
        20 / 3.6e6,
        (np.cos(np.pi / 6), np.sin(np.pi / 6)),
    )
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 86.8,
        "CRVAL2": -51.1,
        "CRPIX1": 3,
        "CRPIX2": 4,
    }
    cards |= {"CD1_1": -step * cos, "CD1_2": step * sin, "CD2_1": step * sin, "CD2_2": step * cos}
    write_cube(
        "cube.fits",
        speckles(20) + 10 * planet((41, 41), angles, 12, 40, (19.3, 21.6)),
        angles,
        **cards,
    )
    cli(f"{command} cube.fits --fwhm 4 --center 19.3 21.6 -o out.fits")
    fitsverify("out.fits")
    wcs = WCS(fits.getheader("out.fits"), fix=False).celestial
    star, source = (
        wcs.pixel_to_world(19.3, 21.6),
        wcs.pixel_to_world(*place(*brightest("out.fits"), (19.3, 21.6))),
    )
    assert (star.ra.deg, star.dec.deg) == pytest.approx((86.8, -51.1))
    assert star.position_angle(source).deg == pytest.approx(40, abs=1)
    assert star.separation(source).arcsec == pytest.approx(0.24, abs=0.006)


def test_sign_offset_and_mirror(cli):
    cube, angles = write_sequence()
    cli("klip cube.fits --fwhm 4 --sectors 3 -o plain.fits")
    write_cube("odd.fits", cube[:, :, ::-1], 25 - angles)
    cli("klip odd.fits --fwhm 4 --sectors 3 --mirror --negate-angles --angle-offset 25 -o out.fits")
    assert mismatch(read("out.fits"), read("plain.fits")) < 1e-4
    assert (
        mismatch(read("out.fits", "RESIDUALS")[..., ::-1], read("plain.fits", "RESIDUALS")) < 1e-4
    )


def test_frames_and_references_with_their_own_centres_are_aligned(cli):
    def frame(shape, x, y):
        return 1000 * spot(shape, x + 6, y - 5, 7) + 500 * spot(shape, x - 8, y + 2, 9)

    centers, angles = 20 + np.random.default_rng(0).uniform(-2, 2, (6, 2)), np.arange(6) * 15.0
    cube = np.array(
        [
            frame((41, 41), *c) + 5 * planet((41, 41), [a], 12, 40, tuple(c))[0]
            for c, a in zip(centers, angles)
        ]
    )
    for number, (image, (x, y)) in enumerate(zip(cube, centers)):
        write_cube(f"night/{number}.fits", image, PARANG=angles[number], PSFCENTX=x, PSFCENTY=y)
    write_cube("library.fits", frame((50, 60), 33.3, 24.8), PSFCENTX=33.3, PSFCENTY=24.8)
    options = "--reference library.fits --mode rdi -k 1 --fwhm 4 --outer 17 --annuli 1"
    assert "shifted" in cli(f"klip night {options} -o headers.fits").stderr
    assert brightest("headers.fits") == pytest.approx((12, 40), abs=0.3)
    write_cube("cube.fits", cube, angles)
    np.savetxt("stars.csv", centers, delimiter=",", header="x,y")
    cli(f"klip cube.fits --centers stars.csv {options} -o table.fits")
    assert mismatch(read("table.fits"), read("headers.fits")) < 1e-4


@pytest.mark.parametrize(("times", "channels"), [(5, 3), (4, 4)])
@pytest.mark.parametrize("order", ["time,wave", "wave,time"])
def test_a_source_stays_in_its_channel(cli, fitsverify, times, channels, order):
    angles, wavelengths = np.linspace(0, 120, times), np.linspace(1, 1.3, channels)
    cube = spectral_speckles(times, wavelengths)
    cube[:, 1] += 400 * planet((41, 41), angles, 12, 40)
    write_cube(
        "cube.fits", cube if order == "time,wave" else cube.swapaxes(0, 1), angles, wavelengths
    )
    line = "klip cube.fits --fwhm 4 --mode adi -k 1 -o out.fits"
    if times == channels:
        cli.refuses(line, "--axes")
        line += f" --axes {order}"
    cli(line)
    fitsverify("out.fits")
    peaks = read("out.fits", "CHANNELS")[0, :, 29, 12]
    assert peaks[1] > 250 and np.abs(np.delete(peaks, 1)).max() < 25
    assert read("out.fits", "RESIDUALS").shape == (1, times, channels, 41, 41)


def test_blank_and_duplicated_frames_get_a_warning(cli):
    cube, angles = write_sequence()
    cube[3], cube[4], cube[19] = 0, np.nan, cube[0]
    write_cube("cube.fits", cube, angles)
    for command in ("klip", "loci --tolerance 0", "hotelling"):
        message = cli(f"{command} cube.fits --fwhm 4 -o out.fits --overwrite").stderr
        assert (
            "2 science frames are blank" in message and "duplicates of earlier ones: 19" in message
        )
        assert brightest("out.fits") == pytest.approx((12, 40), abs=1)


def test_more_components_than_references(cli):
    write_sequence(frames=6)
    assert (
        "fewer references than the 50 components of -k"
        in cli("klip cube.fits --fwhm 4 -k 50 -o out.fits").stderr
    )
    assert np.isfinite(read("out.fits")).sum() > 1000


@pytest.mark.parametrize("command", ["klip", "loci"])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("still.fits", ("constant", "--angles")),
        ("one.fits", ("one frame", "--reference")),
        ("bare.fits", ("bare.fits", "--angles")),
        ("blank.fits", ("blank",)),
        ("absent.fits", ("absent.fits", "no such file")),
        ("cube.fits cube.fits", ("twice",)),
        ("cube.fits --angles short.txt", ("short.txt", "3 angles for 20 frames")),
        ("cube.fits --angles NOPE", ("NOPE", "--angles")),
        ("cube.fits --movement 90", ("no frame has a reference", "--movement")),
        ("cube.fits --mode sdi", ("--mode", "--wavelengths")),
        ("cube.fits --mode rdi", ("--reference",)),
        ("cube.fits --mode pca", ("--mode", "pca")),
        ("cube.fits --inner 9 --outer 5", ("--inner", "--outer")),
        ("cube.fits --inner 90 --outer 95", ("no pixel",)),
        ("cube.fits --center 90 5", ("outside", "--center")),
        ("cube.fits --fwhm nan", ("--fwhm",)),
        ("cube.fits --max-refs 0", ("--max-refs",)),
        ("cube.fits --memory lots", ("--memory", "500MB")),
        ("cube.fits --hdu 7", ("--hdu",)),
        ("cube.fits --plot out.doc", (".png",)),
        ("cube.fits -o bare.fits", ("--overwrite",)),
        ("cube.fits -o cube.fits --overwrite", ("never written",)),
        ("cube.fits -o short.txt/out.fits", ("not a writable folder",)),
    ],
)
def test_bad_input(cli, command, line, words):
    cube, angles = write_sequence()
    write_cube("still.fits", cube, np.full(20, 7))
    write_cube("one.fits", cube[0], PARANG=3)
    write_cube("bare.fits", cube)
    write_cube("blank.fits", cube * 0, angles)
    Path("short.txt").write_text("10\n20\n30\n")
    cli.refuses(f"{command} -o out.fits {line}", *words)


def test_every_option_off_its_default_is_repeated_from_the_product(cli):
    wavelengths, angles = np.linspace(1, 1.3, 3), np.linspace(0, 80, 8)
    write_cube("cube.fits", spectral_speckles(8, wavelengths).swapaxes(0, 1))
    write_cube("lib.fits", spectral_speckles(4, wavelengths, seed=1).swapaxes(0, 1))
    np.savetxt("a.txt", angles)
    np.savetxt("w.txt", wavelengths * 1000)
    write_psf()
    common = (
        "cube.fits --angles a.txt --angle-offset 3 --negate-angles --mirror --wavelengths "
        "w.txt --wavelength-unit nm "
        "--axes wave,time --center 20.2 19.7 --fwhm 3.5 --pixel-scale 12 --psf psf.fits --hdu "
        "0 --instrument generic "
        "--reference lib.fits --mode adi+rdi --inner 5 --outer 17 --movement 1.5 "
        "--exclusion-angle 12 --highpass 15 --no-residuals"
    )
    zones = (
        "--annuli 2 --sectors 2 --max-refs 5 --mask 9 100 2 --mask 12 10 2 --combine "
        "median --solver direct"
    )
    for line in (
        f"klip {zones} -k 3,2",
        f"loci {zones} --inverse svd --tolerance 1e-7 --optimization-margin 1 --form raw",
        "hotelling --patch-radius 1.5 --threshold 2.5",
    ):
        cli(f"{line} {common} -o first.fits --overwrite")
        cli("run first.fits -o again.fits --overwrite")
        Path("job.yaml").write_text("\n".join(read("first.fits", "CONFIG")["YAML"]))
        cli("run job.yaml")
        for repeat in ("again.fits", f"{line.split()[0]}.fits"):
            assert mismatch(read(repeat), read("first.fits")) == 0
            assert list(read(repeat, "CONFIG")["YAML"]) == list(
                read("first.fits", "CONFIG")["YAML"]
            )


def test_a_repeat_says_if_an_input_has_changed(cli):
    write_sequence("night/a.fits")
    cli("klip night --fwhm 4 -o out.fits")
    write_sequence("night/b.fits", seed=1)
    cli.refuses("run out.fits -o again.fits", "b.fits is new", "--allow-changed")
    write_sequence("night/a.fits", seed=2)
    cli.refuses("run out.fits -o again.fits", "a.fits has changed")
    assert "a.fits has changed" in cli("run out.fits -o again.fits --allow-changed").stderr
    fits.setval("out.fits", "FORMATV", value=99)
    cli.refuses("run out.fits -o later.fits", "format version 99", "Upgrade")


def test_odd_paths_and_headers_stay_text(cli, fitsverify):
    folder = Path("β Pic [night 1] 100% 'x' #: " + "long" * 40)
    write_sequence(
        folder / "données.fits",
        OBJECT=r"$\bad{ [red]'" + "'" * 20,
        BUNIT="e-/s $^",
        **{"DATE-OBS": "12/3/98", "RA": "bad"},
    )
    raw = (folder / "données.fits").read_bytes().replace(b"[red]", b"[r\xe9\x1b]")
    (folder / "données.fits").write_bytes(raw)
    cli("klip --fwhm 4 -o out.fits --plot out.png", folder)
    fitsverify("out.fits")
    assert fits.getval("out.fits", "OBJECT").startswith(r"$\bad{ [r")
    assert r"$\bad{ [r" in cli("info", folder).stdout
    cli("run out.fits -o again.fits")
    assert mismatch(read("again.fits"), read("out.fits")) == 0


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.fits"
    path.write_text("old")
    with pytest.raises(psfcli.PsfcliError, match="No space"), whole_file(path, True) as stream:
        stream.write(b"new")
        raise OSError(28, os.strerror(28))
    with pytest.raises(psfcli.InputError, match="--overwrite"), whole_file(path, False) as stream:
        stream.write(b"new")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_the_sample_hides_its_faintest_planet_until_subtraction(cli):
    sample = ROOT / "sample_data/adi.fits"
    cli("klip -o out.fits", sample)
    cli("detect out.fits -o found.fits")
    truth, found = read(sample, "TRUTH"), read("found.fits", "CANDIDATES")[:3]
    assert_allclose(np.sort(found["X"]), np.sort(truth["X"]), atol=0.7)
    from scipy import ndimage

    stacked = np.mean(
        [
            ndimage.rotate(f, -a, reshape=False)
            for f, a in zip(read(sample).astype(float), read(sample, "PARANG"))
        ],
        axis=0,
    )
    before, after = (
        [snr(image, row["SEP"], row["PA"]) for row in truth]
        for image in (stacked, read("out.fits")[0])
    )
    assert before[0] > 5 and before[2] < 3 and min(after) > 6


def test_the_samples_are_what_their_recipe_makes(cli, fitsverify):
    cli("run", ROOT / "sample_data/remake.yaml", "--output-dir", "made")
    for name in ("adi.fits", "spectral.fits"):
        fitsverify(f"made/{name}")
        assert (
            np.corrcoef(read(f"made/{name}").ravel(), read(ROOT / "sample_data" / name).ravel())[
                0, 1
            ]
            > 0.999
        )


def test_simulated_speckles_scale_with_wavelength_and_planets_do_not(cli):
    for name, planets in (("star", "--no-planets"), ("both", "--planet 20 90 0.01")):
        cli(
            f"simulate --frames 2 --size 81 --rotation 0 --wavelengths 1,1.25 {planets} -o "
            f"{name}.fits"
        )
    short, long = read("star.fits")[0]
    assert np.corrcoef(short[20:61:4, 20:61:4].ravel(), long[15:66:5, 15:66:5].ravel())[0, 1] > 0.95
    added = read("both.fits")[0] - read("star.fits")[0]
    assert_allclose(added[:, 40, 20], 0.01 * read("both.fits", "PSF").max(axis=(1, 2)), rtol=0.02)


def test_help_lists_every_setting_without_importing_numpy(cli):
    assert all(
        f"\n  {name} " in cli("--help").stdout for name in [*COMMANDS, "info", "run", "bench"]
    )
    for name, kind in COMMANDS.items():
        shown = cli(f"{name} --help").stdout
        assert all(
            o.argument or f"--{key.replace('_', '-')}" in shown for key, o in kind.options().items()
        )
    code = "import sys, psfcli.cli; print({'numpy', 'rich', 'yaml', 'astropy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("command", ["klip -k 6", "loci --tolerance 0"])
def test_a_dark_or_duplicated_frame_cannot_take_all_the_weight(cli, command):
    cube, angles = write_sequence(frames=40)
    cube[5], cube[-1] = np.random.default_rng(0).normal(0, 0.003, (41, 41)), cube[0]
    write_cube("cube.fits", cube, angles)
    message = cli(
        f"{command} cube.fits --fwhm 4 --movement 4 --combine weighted -o out.fits"
    ).stderr
    assert "weights were capped" in message and "spoil the rest: 5" in message
    assert np.nanmax(read("out.fits")) > 3 and brightest("out.fits") == pytest.approx(
        (12, 40), abs=1
    )
