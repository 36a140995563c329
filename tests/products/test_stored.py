"""What a release wrote still opens whole, and the same settings still give the same numbers."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from psfcli.products.reading import Product
from psfcli.settings.commands import COMMANDS, WatchSettings
from psfcli.watch.resuming import watch_mark
from tests.support import ROOT, read, write_cube

STORED = ROOT / "tests/stored/v1"  # from the first release on
SECOND = ROOT / "tests/stored/0.1.0"  # all by the second, which had the same version
NEW = sorted(ROOT.glob("tests/stored/0.3.0/*.fits"))  # of the commands that came later
both_releases = pytest.mark.parametrize("folder", [STORED, SECOND], ids=lambda path: path.name)
PRODUCTS = [*sorted(STORED.glob("*.fits")), *sorted(SECOND.glob("*.fits")), *NEW]
TUNED = ROOT / "tests/stored/0.3.0/tune.yaml"
MAP = ROOT / "tests/stored/0.3.0/map.fits"
LIVE = "watch/live.fits"
MADE_IN = "/data"  # the folder that the stored products name
PROVENANCE = ("INPUTS", "SOURCES", "CONFIG", "WARNINGS")
# The first release took the noise for Gaussian and checked little. SIGMA stands in for FAP.
CORRECTED = ("FAP", "FAP_FIELD", "CAUTION")
WIDENED = ("FLUX_ERR", "CONTRAST_ERR", "DELTA_MAG_ERR")  # by doubts
REMEASURED = ("CENTER_ERR", "BRIGHTNESS", "MISFIT")  # of the frames, by prepare
# Of the largest value. Hotelling's fits stop within half their error, and iterations drop speckles.
SLACK = {"v1/hotelling": 0.02, "v1/pca": 0.03, "0.1.0/iterated": 0.01}
# These go with Hotelling's response, which those releases smoothed too widely.
RECALIBRATED = ("PRIMARY", "SNR", "SNR_FIRST", "SNR_SECOND", "SIGMA", "POS_ERR", "PA_ERR", "MISFIT")
LOST_FRAMES = SECOND / "prepare.fits"  # that release found no star in three sound ones


def label(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.fixture
def copied(cli):
    shutil.copytree(STORED, "v1")
    return Path("v1").absolute()


def assert_close(new, old, slack=2e-3):
    """Within what another processor's rounding can do, and a `slack` of the largest value."""
    if old.dtype.kind in "SU":
        assert list(new) == list(old)
    else:
        assert_allclose(
            new, old, rtol=1e-3, atol=slack * np.nanmax(np.abs(np.nan_to_num(old)), initial=0)
        )


@both_releases
def test_there_is_a_stored_product_of_every_command(folder):
    commands = {fits.getval(path, "COMMAND") for path in [*folder.glob("*.fits"), *NEW]}
    commands |= {path.stem for path in folder.glob("*.csv") if Path(f"{path}.yaml").exists()}
    # The last product of watch is that of klip or loci.
    assert fits.getval(folder / LIVE, "WATCH") and (folder / "report.html").exists()
    assert TUNED.exists()
    assert commands | {"tune", "watch", "report", "plot"} == set(COMMANDS)


@pytest.mark.parametrize("path", [*PRODUCTS, STORED / LIVE, SECOND / LIVE], ids=label)
def test_every_hdu_opens_as_astropy_reads_it(path):
    product = Product(path)
    assert product.settings().command == fits.getval(path, "COMMAND")
    with fits.open(path) as hdus:
        assert [file.sha256 for file in product.files()] == list(hdus["INPUTS"].data["SHA256"])
        for hdu in hdus:
            if hdu.is_image:
                assert_array_equal(product.image(hdu.name), hdu.data)
                continue
            for name, values in product.columns(hdu.name, *hdu.columns.names).items():
                assert_array_equal(values.tolist(), list(hdu.data[name]))


@pytest.mark.parametrize("path", [p for p in PRODUCTS if p not in (LOST_FRAMES, MAP)], ids=label)
def test_its_settings_make_it_again(cli, path):
    cli("run -o again.fits", path)
    searched = fits.getval(path, "COMMAND") == "hotelling"

    def slack(name):
        return 0.15 if searched and name in RECALIBRATED else SLACK.get(label(path), 2e-3)

    with fits.open(path) as old, fits.open("again.fits") as new:
        for hdu in old:
            if hdu.is_image and old[0].header["COMMAND"] == "simulate":
                # Photon noise is drawn anew wherever rounding tips one count.
                assert_allclose(new[hdu.name].data, hdu.data, atol=0.02 * np.abs(hdu.data).max())
            elif hdu.name in WIDENED:
                noise = new["FLUX"].data / new[0].data
                assert np.nanpercentile(noise / hdu.data, [25, 75]) == pytest.approx(1, abs=0.12)
            elif hdu.is_image:
                assert_close(new[hdu.name].data, hdu.data, slack(hdu.name))
            elif hdu.name not in PROVENANCE:
                assert new[hdu.name].columns.names[: len(hdu.columns)] == hdu.columns.names
                for name in set(hdu.columns.names) - {"FILE", *CORRECTED, *WIDENED, *REMEASURED}:
                    assert_close(new[hdu.name].data[name], hdu.data[name], slack(name))


def test_a_preparation_that_lost_sound_frames_is_repeated_with_them(cli):
    cli("run -o again.fits", LOST_FRAMES)
    assert read("again.fits").shape == (5, 25, 25)  # ten frames in pairs, cropped
    assert_allclose(read("again.fits", "FRAMES")["CENTER_X"], 15, atol=0.3)


def test_the_second_releases_contrast_curve(cli):
    cli("run -o again.csv", SECOND / "contrast.csv")
    old, new = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (SECOND / "contrast.csv", "again.csv")
    )
    assert new.dtype.names[: len(old.dtype)] == old.dtype.names
    # Its two branches lay at other position angles.
    for name in ("separation", "contrast", "throughput", "noise", "threshold"):
        assert_allclose(new[name], old[name], rtol=0.12)


@pytest.mark.slow
def test_a_map_is_made_again(cli):
    cli("run -o again.fits", MAP)
    # Rounding can tip the check of a planet's shape at a few places.
    assert np.nanpercentile(np.abs(read("again.fits") / read(MAP) - 1), 80) < 0.01


def test_the_second_releases_live_product_is_made_again(cli):
    cli("run -o again.fits", SECOND / LIVE)
    assert_close(read("again.fits"), read(SECOND / LIVE))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["klip", "loci", "median", "pca", "nmf", "rdi", "hotelling"])
def test_the_second_releases_planet_is_found_measured_and_shown(cli, name):
    product = SECOND / f"{name}.fits"
    found = product
    if name != "hotelling":
        found = "found.fits"
        cli("detect -o found.fits", product)
    assert read(found, "CANDIDATES")[0]["PA"] == pytest.approx(40, abs=3)
    cli("measure --at 9 40 -o b.fits", product)
    (planet,) = read("b.fits", "COMPANIONS")
    assert (planet["SEP"], planet["FLUX"]) == pytest.approx((9, 0.01), rel=0.05)
    cli("report b.fits -o page.html", product)
    assert "<h3>Measurements" in Path("page.html").read_text()


def test_a_throughput_holds_none_of_what_has_changed_since_its_product(cli):
    cli("throughput --ring 9 1 60 40 1 --absent -o kept.fits", SECOND / "iterated.fits")
    assert np.nanmax(np.abs(read("kept.fits", "PROCESSED"))) < 5


@pytest.mark.slow
def test_the_stored_batch_file_and_contrast_curve(cli, copied):
    cli("klip v1/cube.fits -k 2 --annuli 2 --movement 3 -o v1/klip.fits --overwrite")
    cli("run v1/batch.yaml --output-dir batch")
    provenance = (STORED / "contrast.csv.yaml").read_text()
    Path("job.yaml").write_text(provenance.replace(MADE_IN, str(copied)))
    cli("run job.yaml")
    old = np.genfromtxt(STORED / "contrast.csv", delimiter=",", names=True)
    for path in ("contrast.csv", "batch/contrast.csv"):
        new = np.genfromtxt(path, delimiter=",", names=True)
        assert new.dtype.names[: len(old.dtype)] == old.dtype.names
        # The noise is now that which detect measures, by which the innermost ring has no limit.
        assert_close(new["separation_arcsec"][-4:], old["separation_arcsec"][1:])
        assert_allclose(new["contrast"][-4:], old["contrast"][1:], rtol=0.35)


@pytest.mark.slow
def test_a_stored_tuning_runs_and_is_made_again(cli):
    Path("best.yaml").write_text(TUNED.read_text().replace(MADE_IN, str(SECOND.parent)))
    cli("run best.yaml")
    assert fits.getval("tuned.fits", "NCOMP") == "1"
    assert "mag: --components 1" in cli("run -o again.yaml", TUNED).stdout


def test_a_stored_live_product_is_still_known_as_its_commands_own():
    settings = WatchSettings(inputs=f"{MADE_IN}/cube.fits", fwhm=4, components=2)
    assert watch_mark(settings) == fits.getval(STORED / LIVE, "WATCH")


@both_releases
def test_a_stored_page_is_made_again(cli, folder):
    cli("run -o again.html", folder / "report.html")
    assert "S/N" in Path("again.html").read_text()


@pytest.mark.slow
@both_releases
def test_a_whole_stored_folder_goes_on_a_page(cli, folder):
    cli("report -o again.html", folder)
    assert "S/N" in Path("again.html").read_text()


def test_a_stored_detection_is_repeated_by_the_definition_that_it_had():
    assert Product(STORED / "detect.fits").settings().snr == "vip"


def test_stored_products_serve_as_inputs(cli):
    cli("detect -o found.fits", STORED / "loci.fits")
    assert read("found.fits", "CANDIDATES")[0]["PA"] == pytest.approx(40, abs=3)
    cli("hotelling -o both.fits", STORED / "inject.fits")
    assert sorted(read("both.fits", "CANDIDATES")["PA"][:2]) == pytest.approx([40, 200], abs=3)
    more = np.random.default_rng(0).normal(size=(5, 25, 25))
    write_cube("more.fits", more)
    cli("cov more.fits -o grown.fits --add", STORED / "library.fits")
    pixels = read("grown.fits", "PIXELS")
    frames = np.vstack([read(STORED / "cube.fits"), more])
    assert_allclose(read("grown.fits"), np.cov(frames[:, pixels["Y"], pixels["X"]].T))
