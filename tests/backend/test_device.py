"""--device cuda gives the processor's results: on a mock of CuPy, and on a GPU if there is one."""

import csv
import functools
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import psfcli
from psfcli.backend import algebra, kernels
from psfcli.errors import InputError
from psfcli.runtime import device
from tests.backend import mock_cupy
from tests.backend.mock_cupy import Card
from tests.support import (
    planet,
    read,
    speckles,
    spectral_speckles,
    write_cube,
    write_psf,
    write_sequence,
)

WAVELENGTHS = [1.0, 1.1, 1.2]
COMMON = "--center 20 20 --psf psf.fits --inner 4"


@functools.cache
def has_gpu():
    try:
        with device.opened("cuda"):
            return True
    except InputError:
        return False


@pytest.fixture
def mock(monkeypatch):
    for name, module in mock_cupy.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    for name in ("largest", "sent", "products"):
        monkeypatch.setattr(Card, name, 0)
    return Card


@pytest.fixture(params=["mock", "real"])
def gpu(request):
    if request.param == "mock":
        yield request.getfixturevalue("mock")
        assert Card.sent > 0
    elif has_gpu():
        yield
    else:
        pytest.skip("there is no GPU, or no CuPy")


@pytest.fixture
def scenes(cli):
    """ADI with and without gaps, spectral cubes with a planet, and a library."""
    cube, angles = write_sequence(frames=24, flux=3)
    cube[3, 10:14, 25:30] = cube[7, 28, 8] = cube[:, 30, 27] = np.nan
    write_cube("gappy.fits", cube, angles)
    spectral = spectral_speckles(10, WAVELENGTHS)
    spectral += 3 * planet((41, 41), angles[:20:2], 12, 40)[:, None].astype("f4")
    spectral[2, 1, 12, 30] = np.nan
    write_cube("ifs.fits", spectral, angles[:20:2], WAVELENGTHS)
    write_cube("library.fits", speckles(30, seed=5))
    write_sequence("long.fits", frames=180, flux=1)
    write_psf()
    seeing = np.random.default_rng(0).normal(size=24)
    Path("seeing.csv").write_text("\n".join(["seeing", *map(str, seeing)]))


def on_both(cli, line):
    for name in ("cpu", "cuda"):
        cli(f"{line} {COMMON} --device {name} -o {name}.fits")


def assert_alike(hdu, within=1e-4):
    ours, theirs = read("cuda.fits", hdu), read("cpu.fits", hdu)
    assert np.array_equal(np.isnan(ours), np.isnan(theirs))
    assert np.sqrt(np.nanmean((ours - theirs) ** 2) / np.nanmean(theirs**2)) < within


@pytest.mark.parametrize(
    "line",
    [
        "klip cube.fits -k 2,5",
        "klip long.fits -k 5 --annuli 2",
        "klip long.fits -k 5 --sectors 6 --share-references 1",
        "klip gappy.fits -k 5 --mask 12 40 4 --max-refs 12",
        "klip gappy.fits -k 5 --solver direct",
        "klip ifs.fits -k 5 --max-refs 10",
        "klip cube.fits -k 5 --reference library.fits --mode rdi",
        "loci gappy.fits",
        "loci ifs.fits --inverse svd",
        "pca gappy.fits -k 5 --mask 12 40 4",
        "pca cube.fits -k 5 --solver direct",
        "pca cube.fits -k 6 --iterations 2",
        "pca ifs.fits -k 5",
        "median ifs.fits",
    ],
)
def test_subtractions_equal_the_processors(cli, scenes, gpu, monkeypatch, line):
    monkeypatch.setattr(algebra, "_LARGE", 20)
    on_both(cli, line)
    assert_alike("RESIDUALS")
    assert_alike("PRIMARY")
    assert not gpu or gpu.products > 1 or "median" in line or "--share-references" in line


@pytest.mark.parametrize(
    "line",
    [
        "cube.fits",
        "long.fits --patch-radius 1",
        "gappy.fits --condition-on seeing.csv",
        "ifs.fits",
        "ifs.fits --mode adi",
        "cube.fits --reference library.fits --mode rdi",
    ],
)
def test_searches_equal_the_processors(cli, scenes, gpu, line):
    on_both(cli, f"hotelling {line}")
    assert_alike("RESIDUALS")
    assert_alike("PRIMARY", within=3e-4)  # a fitted peak's S/N has the rounding of faint probes too
    ours, theirs = read("cuda.fits", "CANDIDATES"), read("cpu.fits", "CANDIDATES")
    assert len(ours) == len(theirs) > 0
    assert (ours["SEP"][0], ours["PA"][0]) == pytest.approx((12, 40), rel=0.05)
    for name in ("X", "Y", "SNR", "FLUX"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-3)


@pytest.mark.parametrize("line", ["klip ifs.fits -k 5", "pca long.fits", "hotelling long.fits"])
def test_a_cube_that_does_not_fit_is_done_in_pieces(cli, scenes, gpu, monkeypatch, line):
    size = read(line.split()[1]).nbytes
    whole = device.Device.__init__
    monkeypatch.setattr(
        device.Device, "__init__", lambda self, name, budget: whole(self, name, budget=3 * size)
    )
    monkeypatch.setattr(device.Device, "require", lambda *_, **__: None)
    monkeypatch.setattr("psfcli.subtraction.zone.VALUES_AT_ONCE", size // 100)
    on_both(cli, line + " --patch-radius 1" * line.startswith("hotelling"))
    assert_alike("RESIDUALS")
    assert not gpu or gpu.largest < size


@pytest.fixture
def sent(mock, monkeypatch):
    """The shapes of the float32 arrays that go to the device, which are those of pixels."""
    shapes = []

    def asarray(values):
        if isinstance(values, np.ndarray) and values.dtype == np.float32:
            shapes.append(values.shape)
        return mock_cupy.asarray(values)

    monkeypatch.setattr(sys.modules["cupy"], "asarray", asarray)
    return shapes


def test_a_search_sends_its_frames_once(cli, scenes, sent):
    cli(f"hotelling long.fits {COMMON} --device cuda -o cuda.fits")
    assert sent == [(180, 41, 41)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["klip cube.fits -k 5", "hotelling cube.fits"])
def test_more_trials_send_no_more_frames(cli, scenes, sent, method):
    cli(f"{method} {COMMON} -o product.fits")
    counts = []
    for branches in (2, 5):
        sent.clear()
        cli(f"contrast product.fits --branches {branches} --device cuda -o {branches}.csv")
        counts.append(len(sent))
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["klip cube.fits -k 5", "klip ifs.fits -k 5", "hotelling cube.fits"]
)
def test_limits_and_companions_equal_the_processors(cli, scenes, gpu, method):
    cli(f"{method} {COMMON} -o product.fits")
    limits = {}
    for name in ("cpu", "cuda"):
        cli(f"contrast product.fits --branches 2 --device {name} -o {name}.csv")
        cli(f"measure product.fits --at 12 40 --device {name} -o {name}.fits")
        rows = csv.DictReader(Path(f"{name}.csv").read_text().splitlines())
        limits[name] = [float(row["flux"]) for row in rows]
    assert limits["cuda"] == pytest.approx(limits["cpu"], rel=2e-3)
    assert "# device: " in Path("cuda.csv.yaml").read_text()
    ours, theirs = read("cuda.fits", "COMPANIONS"), read("cpu.fits", "COMPANIONS")
    assert abs(ours["FLUX"] - 3) < 3 * ours["FLUX_ERR"] < 3
    for name in ("SEP", "PA", "FLUX"):
        assert abs(ours[name] - theirs[name]) < 0.02 * theirs[f"{name}_ERR"]


@pytest.mark.slow
def test_tuning_chooses_as_the_processor_does(cli, scenes, gpu):
    chosen = []
    for name in ("cpu", "cuda"):
        cli(f"tune cube.fits {COMMON} --method klip --device {name} -o {name}.yaml")
        lines = Path(f"{name}.yaml").read_text().splitlines()
        chosen.append([line for line in lines if not line.startswith("#")])
    assert chosen[0] == chosen[1]


def test_the_product_names_the_device_and_is_repeated_without_it(cli, scenes, mock, monkeypatch):
    on_both(cli, "klip cube.fits -k 5")
    assert fits.getheader("cuda.fits")["DEVICE"] == "Mock, CuPy 0"
    cli("run cpu.fits --device cuda -o there.fits")
    assert "DEVICE" in fits.getheader("there.fits")
    monkeypatch.setitem(sys.modules, "cupy", None)
    cli("run cuda.fits -o again.fits")
    assert "DEVICE" not in fits.getheader("again.fits")
    assert np.array_equal(read("again.fits"), read("cpu.fits"), equal_nan=True)


def test_python_takes_the_device_too(mock):
    observation = psfcli.Observation.from_arrays(
        speckles(20), np.linspace(0, 90, 20), center=(20, 20), fwhm=4
    )
    result = psfcli.reduce(observation, psfcli.KlipSettings(components=5, device="cuda"))
    assert isinstance(result.image, np.ndarray) and mock.products > 1


def test_it_needs_no_kernels(cli, scenes, mock, monkeypatch):
    cli(f"klip ifs.fits {COMMON} -k 5 -o cpu.fits")
    monkeypatch.setattr(kernels, "available", lambda name: False)
    cli(f"klip ifs.fits {COMMON} -k 5 --device cuda -o cuda.fits")
    assert_alike("RESIDUALS")


def test_a_search_with_an_exclusion_says_where_it_ran(cli, scenes, mock):
    result = cli(f"hotelling cube.fits {COMMON} --movement 1 --device cuda -o cuda.fits")
    assert "in place of the GPU" in " ".join(result.stderr.split())


def test_what_is_lacking_is_named_before_the_frames_are_read(cli, mock, monkeypatch):
    Path("cube.fits").write_text("not even FITS")
    line = "klip cube.fits --device cuda -o out.fits"
    monkeypatch.setattr(mock, "free", 2**29)
    cli.refuses(line, "needs 1", "of the Mock are free")

    def no_driver():
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")

    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "memGetInfo", no_driver)
    cli.refuses(line, "no GPU", "cudaErrorNoDevice")
    monkeypatch.setitem(sys.modules, "cupy", None)
    cli.refuses(line, "needs CuPy", "psfcli[gpu]")
    cli.refuses("contrast a.fits --device cuda --scheduler local -o a.csv", "cluster or on a GPU")


def test_a_covariance_too_large_for_the_device_is_refused(cli, scenes, mock, monkeypatch):
    monkeypatch.setattr(device, "LEAST_MEMORY", 0)
    monkeypatch.setattr(mock, "free", 2**20)
    cli.refuses(f"klip long.fits {COMMON} --device cuda -o out.fits", "180 frames", "larger GPU")


def test_running_out_of_its_memory_leaves_the_old_product(cli, scenes, mock, monkeypatch):
    cli(f"klip cube.fits {COMMON} -o out.fits")
    before = Path("out.fits").read_bytes()

    def taken(values):
        raise mock_cupy.OutOfMemoryError

    monkeypatch.setattr(sys.modules["cupy"], "asarray", taken)
    result = cli(f"klip cube.fits {COMMON} --device cuda -o out.fits --overwrite", status=1)
    assert "the GPU ran out of memory" in result.stderr
    assert Path("out.fits").read_bytes() == before
