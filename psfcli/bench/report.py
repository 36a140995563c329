"""What the benchmarks share: timing, simulated data, and writing down what was measured."""

import contextlib
import importlib.metadata
import json
import platform
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

from psfcli.arrays import Array
from psfcli.io.atomic import whole_file
from psfcli.io.csvfile import write_csv
from psfcli.observation import Observation
from psfcli.pipeline.outcome import save_figure
from psfcli.runtime.memory import memory_limit, spell_size
from psfcli.runtime.pool import usable_cores
from psfcli.settings.commands import SimulateSettings
from psfcli.simulation import Telescope

Result = TypeVar("Result")

_LIBRARIES = ("psfcli", "numpy", "scipy", "astropy", "numba", "pyklip", "vip_hci")


@dataclass
class Report:
    headings: Sequence[str]
    rows: list[Sequence[Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)

    def column(self, heading: str) -> list[Any]:
        return [row[self.headings.index(heading)] for row in self.rows]

    def save(self, folder: Path, name: str, overwrite: bool) -> list[Path]:
        table, record = folder / f"{name}.csv", folder / f"{name}-environment.json"
        write_csv(table, self.headings, self.rows, overwrite)
        with whole_file(record, overwrite) as stream:
            stream.write(
                json.dumps(environment() | {"notes": self.notes}, indent=2).encode() + b"\n"
            )
        for file, figure in self.figures.items():
            save_figure(figure, folder / file, overwrite)
        return [table, record, *(folder / file for file in self.figures)]


def environment() -> dict[str, Any]:
    processor = platform.processor()
    with contextlib.suppress(OSError):
        named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        processor = named[1] if named else processor
    found = {
        "processor": processor,
        "cores": usable_cores(),
        "memory": spell_size(memory_limit()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "blas": ", ".join(
            sorted(
                {
                    f"{i['internal_api']} {i['version']}"
                    for i in threadpool_info()
                    if i["user_api"] == "blas"
                }
            )
        ),
    }
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def timed(task: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The least time of some runs, which is the one least disturbed, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """Of the best straight line on log-log axes; NaN for a single point."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if len(x) > 1 else np.nan


def disagreement(ours: Array, theirs: Array) -> float:
    """The largest difference over the RMS, where both are finite; the worst along axis 0."""
    worst = []
    for first, second in zip(ours, theirs):
        both = np.isfinite(first) & np.isfinite(second)
        worst.append(
            np.abs(first[both] - second[both]).max()
            / np.sqrt(np.mean(second[both] ** 2, dtype=float))
        )
    return float(max(worst))


def simulated(frames: int, size: int, seed: int = 0) -> tuple[Observation, Array]:
    """A sequence without planets, and its PSF."""
    telescope = Telescope(SimulateSettings(frames=frames, size=size, seed=seed, no_planets=True))
    cube = np.array(list(telescope.exposures()))
    return Observation.from_arrays(
        cube, telescope.angles, fwhm=telescope.settings.fwhm
    ), telescope.psf()
