"""Run one benchmark by name."""

from pathlib import Path

from psfcli.bench import paper, peers, reductions
from psfcli.bench.report import Report, simulated
from psfcli.errors import InputError
from psfcli.io.atomic import check_writable
from psfcli.pipeline.loader import Loader
from psfcli.runtime.context import Progress, running
from psfcli.settings.commands import InputSettings

# The function, default size and figures of each benchmark that makes its own data.
_SIMULATED = {
    "paper": (paper.measure, 20_000, ("timing.png", "error.png")),
    "reduce": (reductions.against_direct, 400, ("reduce.png",)),
    "growth": (reductions.growth, 3000, ("growth.png",)),
    "zones": (reductions.overlapping_zones, 300, ()),
}
_DEFAULT_FRAMES = {"peers": 150, "depth": 60}


def run_benchmark(
    name: str,
    folder: Path,
    size: int | None,
    repeats: int,
    outer: float | None,
    inputs: InputSettings,
    overwrite: bool,
    progress: Progress,
) -> tuple[Report, list[Path]]:
    figures = _SIMULATED[name][2] if name in _SIMULATED else ()
    for file in (f"{name}.csv", f"{name}-environment.json", *figures):
        check_writable(folder / file, overwrite)
    if name not in _SIMULATED:
        report = _on_observation(
            name, size or _DEFAULT_FRAMES[name], repeats, outer, inputs, progress
        )
    elif inputs != InputSettings() or outer:
        raise InputError(
            f"bench {name} makes its own data; only peers and depth take inputs and --outer"
        )
    else:
        function, default_size, _ = _SIMULATED[name]
        report = function(size or default_size, repeats, progress)
    return report, report.save(folder, name, overwrite)


def _on_observation(
    name: str,
    frames: int,
    repeats: int,
    outer: float | None,
    inputs: InputSettings,
    progress: Progress,
) -> Report:
    if name == "peers":
        peers.require_peers()
    with running(progress=progress) as context:
        if inputs.inputs:
            loaded = Loader().load(inputs.anchored(), context)
            observation, psf = loaded.observation, loaded.sequence.psf
        else:
            observation, psf = simulated(frames, 101)
        if name == "peers":
            report = peers.measure(observation, outer, repeats, context)
        else:
            from psfcli.bench import depth

            report = depth.measure(observation, psf, outer, repeats, context)
    report.notes += [f"Warning: {warning}" for warning in context.warnings]
    return report
