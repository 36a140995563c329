"""The cache of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest

from psfcli import native

SCRIPT = """
import sys, numpy as np
from psfcli.geometry.resample import Splines
print(Splines(np.full((1, 5, 5), 7.0)).storage[0, 4, 4].round(3), "numba" in sys.modules)
"""


def test_a_kernel_is_compiled_once_and_a_damaged_cache_is_not_trusted(tmp_path):
    def run():
        environment = os.environ | {"PSFCLI_CACHE": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), "compiling" in done.stderr

    assert run() == ("7.0 True", True)
    assert run() == ("7.0 False", False)
    (cached,) = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:-9])
    assert run() == ("7.0 True", True)


def test_the_cache_falls_back_when_home_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "home").touch()
    monkeypatch.delenv("PSFCLI_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    built = native._build("spline.sample")
    assert native._read_cache("spline.sample") == built
    next(tmp_path.glob("psfcli-*")).chmod(0o777)
    assert native._read_cache("spline.sample") is None


def test_a_kernel_refuses_arrays_that_it_would_misread():
    work, flags = np.zeros(10**4, np.float32), np.zeros(1, np.uint8)
    for planes in (np.zeros((1, 4, 4)), np.zeros((1, 4, 8), np.float32)[..., ::2]):
        with pytest.raises(TypeError, match="contiguous float32"):
            native.call("spline.prefilter", planes, 1, 4, 4, 16, work, work, flags)
