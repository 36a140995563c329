"""Repeat a run from its product's provenance."""

import dataclasses
from pathlib import Path
from typing import Any

from psfcli.errors import InputError
from psfcli.io.provenance import InputFile, Product, changed_inputs
from psfcli.io.survey import survey
from psfcli.pipeline.outcome import Outcome, protect_inputs
from psfcli.pipeline.run import execute
from psfcli.runtime.context import Progress
from psfcli.settings.base import Settings
from psfcli.settings.commands import CovSettings, InputSettings


def changes_since(settings: Settings, recorded: list[InputFile]) -> list[str]:
    """How the files that the settings would read now differ from the `recorded` ones."""
    if changed := changed_inputs(recorded):
        return changed
    if not (isinstance(settings, InputSettings) and settings.inputs):
        return []
    try:
        present = survey(settings, timeline=not isinstance(settings, CovSettings)).files
    except InputError as error:
        return [str(error)]
    known = {file.path for file in recorded}
    return [f"{path} is new" for path in present if path not in known]


def replay(
    path: Path, allow_changed: bool = False, progress: Progress | None = None, **local: Any
) -> Outcome:
    """`local` holds the settings that a product does not record, such as its `output`."""
    product = Product(path)
    settings = dataclasses.replace(product.settings(), **local)
    protect_inputs(settings, [path])
    changes = changes_since(settings, product.inputs())
    listed = "; ".join(changes[:3]) + f" (and {len(changes) - 3} more)" * (len(changes) > 3)
    if changes and not allow_changed:
        raise product.fault(
            f"its inputs have changed: {listed}. Restore them, or give --allow-changed"
        )
    return execute(
        settings, progress, warnings=[f"since {path.name} was made, {listed}"] * bool(changes)
    )
