"""The layout, the manual's examples, and files stored by earlier releases."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psfcli.io.instruments import READERS
from psfcli.settings.commands import INSTRUMENTS
from tests.support import ROOT, read, write_cube

LAYERS = (
    "cli bench batch api pipeline plots io detection simulation subtraction observation "
    "geometry covariance native runtime settings arrays errors version"
)


def test_imports_point_down():
    order = LAYERS.split()
    for path in (ROOT / "psfcli").rglob("*.py"):
        own = path.relative_to(ROOT / "psfcli").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own in order else ():
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else [""]
            if parts[0] == "psfcli" and len(parts) > 1:
                assert order.index(parts[1]) >= order.index(own), f"{path} imports {node.module}"


def test_every_reader_can_be_asked_for():
    assert tuple(reader.name for reader in READERS) == INSTRUMENTS


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_worked_example_finds_the_samples_planets(cli):
    Path("sample_data").symlink_to(ROOT / "sample_data")
    for line in "".join(blocks("example.md", "sh")).splitlines():
        cli(shlex.join(shlex.split(line)[1:]))
    truth, found = read("sample_data/adi.fits", "TRUTH"), read("out/recovered.fits", "CANDIDATES")
    assert_allclose(found["FLUX"][:4], [*truth["FLUX"], 3e-5], rtol=0.15)


@pytest.mark.parametrize("page", ["python.md", "covariance.md"])
def test_the_python_examples_hold(cli, page):
    Path("sample_data").symlink_to(ROOT / "sample_data")
    (example,) = blocks(page, "python")
    assert "assert" in example
    exec(example, {})


def test_files_of_format_version_1_still_serve(cli):
    stored = ROOT / "tests/stored/v1"
    cli("run -o cube.fits", stored / "cube.fits")
    assert np.corrcoef(read("cube.fits").ravel(), read(stored / "cube.fits").ravel())[0, 1] > 0.99
    cli("detect -o found.fits", stored / "klip.fits")
    assert read("found.fits", "CANDIDATES")[0]["PA"] == pytest.approx(40, abs=3)
    more = np.random.default_rng(0).normal(size=(5, 25, 25))
    write_cube("more.fits", more)
    cli("cov more.fits -o grown.fits --add", stored / "library.fits")
    pixels = read("grown.fits", "PIXELS")
    assert_allclose(
        read("grown.fits"),
        np.cov(np.vstack([read(stored / "cube.fits"), more])[:, pixels["Y"], pixels["X"]].T),
    )
