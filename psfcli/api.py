"""The Python API. Import its names from `psfcli`."""

from pathlib import Path
from typing import Any

from psfcli.errors import InputError
from psfcli.observation import Observation
from psfcli.pipeline.info import describe_inputs
from psfcli.pipeline.loader import Loader, high_passed
from psfcli.pipeline.outcome import Outcome
from psfcli.pipeline.reduction import Reduction, reduce_resolved
from psfcli.pipeline.resolve import resolve
from psfcli.pipeline.run import execute
from psfcli.runtime.context import Progress, running
from psfcli.runtime.memory import Workspace
from psfcli.settings.base import Settings, flag_name
from psfcli.settings.commands import InputSettings, KlipSettings, LociSettings


def run(settings: Settings, *, progress: Progress | None = None) -> Outcome:
    """Do what the command of these settings does: read the inputs and write the product.

    `progress` is called with a label, the work done and the work in all. Nothing is printed;
    warnings are in the result. Raises InputError for bad input, and PsfcliError for a failed run.
    """
    return execute(settings, progress)


def info(settings: InputSettings) -> dict[str, Any]:
    """What `psfcli info --json` prints."""
    return describe_inputs(settings)


def load(settings: InputSettings) -> Observation:
    """Read and align a sequence. Missing and flagged pixels are NaN; see its `warnings`."""
    with running(settings.workers, Workspace(settings.memory, Path.cwd())) as context:
        return Loader().load(settings.anchored(), context).observation


def reduce(observation: Observation, settings: KlipSettings | LociSettings) -> Reduction:
    """KLIP or LOCI in memory. Of the input settings, only `fwhm` may be given.

    NaN pixels are missing data, and stay local. Raises InputError if no frame has a reference.
    """
    for key, option in InputSettings.options().items():
        if (
            key != "fwhm"
            and not option.local
            and getattr(settings, key) != InputSettings.default(key)
        ):
            raise InputError(
                f"{flag_name(key)} applies when frames are read; give it to psfcli.load instead"
            )
    with running(settings.workers, Workspace(settings.memory, Path.cwd())) as context:
        context.warn(*observation.warnings)
        settings = resolve(settings, observation, context)
        return reduce_resolved(
            high_passed(observation, settings.highpass, context), settings, context
        )
