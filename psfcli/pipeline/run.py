"""Run any command from its settings."""

import dataclasses
import importlib
from collections.abc import Iterable
from pathlib import Path

from psfcli.errors import InputError
from psfcli.io.atomic import existing_parent
from psfcli.pipeline.loader import Loader
from psfcli.pipeline.outcome import Outcome, check_outputs, outputs
from psfcli.runtime.context import Progress, running
from psfcli.settings.base import Settings

# Imported on demand, so that a reduction does not wait for what only the others need.
_RUNNERS = {
    "klip": ("reduce_command", "run_reduction"),
    "loci": ("reduce_command", "run_reduction"),
    "hotelling": ("hotelling_command", "run_hotelling"),
    "detect": ("detect_command", "run_detect"),
    "inject": ("inject_command", "run_inject"),
    "contrast": ("contrast_command", "run_contrast"),
    "cov": ("cov_command", "run_cov"),
    "simulate": ("simulate_command", "run_simulate"),
}


def prepared(settings: Settings) -> Settings:
    """With absolute paths, and with the plot that `contrast` always draws."""
    if settings.command == "contrast" and settings.output and not settings.plot:
        settings = dataclasses.replace(
            settings, plot=str(Path(settings.output).with_suffix(".png"))
        )
    return settings.anchored()


def execute(
    settings: Settings,
    progress: Progress | None = None,
    loader: Loader | None = None,
    warnings: Iterable[str] = (),
) -> Outcome:
    if settings.command not in _RUNNERS:
        raise InputError(
            f"{type(settings).__name__} does not describe a command that makes a product"
        )
    settings = prepared(settings)
    check_outputs(settings)
    module, function = _RUNNERS[settings.command]
    runner = getattr(importlib.import_module(f"psfcli.pipeline.{module}"), function)
    loader = loader or Loader()
    workspace = loader.workspace(settings.memory, existing_parent(outputs(settings)[0]))
    with running(settings.workers, workspace, progress) as context:
        context.warn(*warnings)
        outcome: Outcome = runner(settings, context, loader)
    return outcome
