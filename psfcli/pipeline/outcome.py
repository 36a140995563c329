"""Writing a command's results, and telling its caller about them."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from psfcli.errors import InputError
from psfcli.io.atomic import check_writable, whole_file
from psfcli.io.provenance import InputFile, provenance_cards, provenance_tables
from psfcli.io.writer import Columns, Image, write_fits
from psfcli.runtime.context import Context
from psfcli.settings.base import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_FORMATS = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Outcome:
    """What a run did: its resolved settings, the files written, and lines for people to read.

    `seconds` is the processor time of each stage, summed over threads.
    """

    settings: Settings
    written: tuple[Path, ...]
    inputs: tuple[InputFile, ...]
    summary: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: dict[str, float]


def outputs(settings: Settings) -> list[Path]:
    """The product, the plot if there is one, and the provenance that a CSV file cannot hold."""
    if not settings.output:
        raise InputError("no output is named: give -o FILE")
    paths = [Path(name) for name in (settings.output, settings.plot) if name]
    if settings.plot and paths[1].suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {settings.plot}: the name must end in {', '.join(_PLOT_FORMATS)}")
    if len(set(paths)) < len(paths):
        raise InputError(f"-o and --plot are both {settings.output}. Give two names")
    return paths + [Path(f"{settings.output}.yaml")] * (settings.command == "contrast")


def check_outputs(settings: Settings) -> None:
    for path in outputs(settings):
        check_writable(path, settings.overwrite)


def protect_inputs(settings: Settings, inputs: Iterable[Path]) -> None:
    existing = [
        Path(name) for name in (settings.output, settings.plot) if name and os.path.exists(name)
    ]
    for source in inputs if existing else ():
        if source.exists() and any(map(source.samefile, existing)):
            raise InputError(
                f"{source}: is an input, and inputs are never written to. Give another -o"
            )


def write_product(
    settings: Settings,
    primary: Image,
    extensions: Iterable[Image | Columns],
    files: list[InputFile],
    context: Context,
) -> None:
    """Write the FITS product, adding its provenance."""
    protect_inputs(settings, (file.path for file in files))
    primary = replace(primary, cards=primary.cards + provenance_cards(settings, context.warnings))
    with context.stage("writing"), whole_file(outputs(settings)[0], settings.overwrite) as stream:
        write_fits(
            stream, primary, [*extensions, *provenance_tables(settings, files, context.warnings)]
        )


def save_figure(figure: "Figure", path: Path, overwrite: bool) -> None:
    with whole_file(path, overwrite) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def finish(
    settings: Settings,
    files: list[InputFile],
    summary: Iterable[str],
    draw: Callable[[], "Figure"],
    context: Context,
) -> Outcome:
    """Draw the plot, if one is wanted, and sum up."""
    if settings.plot:
        with context.stage("plotting"):
            save_figure(draw(), Path(settings.plot), settings.overwrite)
    written = tuple(outputs(settings))
    return Outcome(
        settings,
        written,
        tuple(files),
        tuple(summary),
        tuple(context.warnings),
        dict(context.seconds),
    )
