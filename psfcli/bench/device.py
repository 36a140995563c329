"""A GPU against all the cores of the same machine, as whole processes."""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfcli.api import run
from psfcli.arrays import Array
from psfcli.bench.catalogue import DEVICE_WIDTH, Request
from psfcli.bench.common import run_module, timed
from psfcli.bench.run import Report
from psfcli.products.limits import read_curve
from psfcli.products.reading import Product
from psfcli.runtime.context import Context
from psfcli.runtime.device import opened
from psfcli.runtime.machine import usable_cores
from psfcli.settings.commands import SimulateSettings
from psfcli.settings.kinds import Planet

_DEVICES = ("cpu", "cuda")
_GPI_BAND = (1.495, 1.795, 37)  # micrometres, and channels
# The sequence of one channel, over the spectral one: 300 frames of 201² for 40 of 281².
_MORE_FRAMES = 7.5
_NARROWER = 5 / 7
_PLANET = (60 / DEVICE_WIDTH, 40, 1e-6)  # as a share of the width, degrees, and contrast
_SAME_PLACE = 0.05  # pixels


class _Work(NamedTuple):
    """A command on a `cube`, or on the processor's product of the command that it comes `after`."""

    cube: str
    command: str
    options: str = ""
    after: str = ""


_WORKS = (
    _Work("ifs", "hotelling"),
    _Work("ifs", "contrast", after="hotelling"),
    _Work("ifs", "klip", "--annuli 9 --sectors 4 --movement 1 --max-refs 100 -k 1,20,100"),
    _Work("adi", "klip"),
    _Work("adi", "loci"),
    _Work("adi", "pca"),
    _Work("adi", "hotelling"),
    _Work("adi", "contrast", after="klip"),
    _Work("adi", "measure", after="klip"),
)


def measure(request: Request, context: Context) -> Report:
    """Each work's time on both, and how far the results differ."""
    with opened("cuda") as device:
        assert device is not None
    works = [work for work in _WORKS if work.command in (request.commands or [work.command])]
    report = Report(("frames", "work", "cpu_s", "cuda_s", "ratio", "difference", "candidates"))
    advance = context.counter("Timing", len(works))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shapes = {cube: _simulate(cube, request, folder) for cube in {work.cube for work in works}}
        for work in works:
            if (
                work.after
                and not _output(earlier := _Work(work.cube, work.after), "cpu", folder).exists()
            ):
                _run(earlier, "cpu", folder)
            cpu, cuda = (
                timed(partial(_run, work, each, folder), repeats=request.repeats)[0]
                for each in _DEVICES
            )
            title = f"{work.command} of {work.after}" if work.after else work.command
            agreement = _agreement(work, *(_output(work, each, folder) for each in _DEVICES))
            report.rows.append((shapes[work.cube], title, cpu, cuda, cpu / cuda, *agreement))
            advance(1)
    report.notes = [
        f"{usable_cores()} cores, alone and with {device.name}. Each time is the least of "
        f"{request.repeats}; the first run on a machine also compiles",
        "difference is the RMS difference of the residuals over their RMS; for contrast and "
        "measure, the largest difference of a flux over that flux",
    ]
    return report


def _simulate(cube: str, request: Request, folder: Path) -> str:
    """Returns its shape in words."""
    assert request.size
    frames, width = request.size, request.width or DEVICE_WIDTH
    output = str(folder / f"{cube}.fits")
    if cube == "adi":
        frames, width = round(_MORE_FRAMES * frames), round(_NARROWER * width)
        run(SimulateSettings(frames=frames, size=width, output=output))
        return f"{frames} x {width}²"
    share, angle, contrast = _PLANET
    wavelengths = tuple(np.linspace(*_GPI_BAND))
    planets = (Planet(share * width, angle, contrast),)
    run(
        SimulateSettings(
            frames=frames, size=width, wavelengths=wavelengths, planet=planets, output=output
        )
    )
    return f"{frames} x {len(wavelengths)} x {width}²"


def _output(work: _Work, device: str, folder: Path) -> Path:
    suffix = ".csv" if work.command == "contrast" else ".fits"
    return folder / f"{work.cube}-{work.command}-{device}{suffix}"


def _run(work: _Work, device: str, folder: Path) -> None:
    source = (
        _output(_Work(work.cube, work.after), "cpu", folder) if work.after else f"{work.cube}.fits"
    )
    words = ["psfcli", work.command, str(source), *work.options.split(), "--device", device]
    run_module([*words, "-o", str(_output(work, device, folder)), "--overwrite"], folder, {})


def _agreement(work: _Work, cpu: Path, cuda: Path) -> tuple[float, str]:
    if work.after:
        theirs, ours = _fluxes(cpu), _fluxes(cuda)
        if theirs.shape != ours.shape:
            return np.inf, ""
        return float(np.fmax.reduce(np.abs(ours / theirs - 1), initial=0)), ""
    products = Product(cpu), Product(cuda)
    squares = np.zeros(2)
    for theirs, ours in zip(*(product.image("RESIDUALS") for product in products)):
        squares += [np.nansum(np.square(each), dtype=float) for each in (ours - theirs, theirs)]
    difference = float(np.sqrt(squares[0] / squares[1]))
    if work.command != "hotelling":
        return difference, ""
    tables = [product.columns("CANDIDATES", "X", "Y") for product in products]
    theirs, ours = (table["X"] + 1j * table["Y"] for table in tables)
    shared = (np.abs(theirs[:, None] - ours) < _SAME_PLACE).any(axis=1).sum()
    return difference, f"{shared} of {max(len(theirs), len(ours))} the same"


def _fluxes(path: Path) -> Array:
    if path.suffix != ".csv":
        return Product(path).columns("COMPANIONS", "FLUX")["FLUX"]
    return read_curve(path).columns["flux"]
