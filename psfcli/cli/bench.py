"""`psfcli bench`."""

from pathlib import Path
from typing import Any

import click

from psfcli.cli.display import progress_bars, short_path, show_table
from psfcli.cli.failures import debug_option, reporting_errors
from psfcli.cli.options import parameters
from psfcli.errors import one_line
from psfcli.settings.commands import InputSettings

_NAMES = ("paper", "reduce", "peers", "growth", "zones", "depth")


@click.command(
    params=[
        click.Argument(["name"], type=click.Choice(_NAMES), default="paper"),
        *parameters(InputSettings, local=False),
    ]
)
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Where to write.",
)
@click.option(
    "--size",
    type=click.IntRange(12, 10**6),
    metavar="N",
    help="Most samples (paper) or frames (the others).",
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=3,
    metavar="N",
    help="Runs to take the best of. Default: 3.",
)
@click.option(
    "--outer", type=click.FloatRange(1), metavar="PX", help="peers, depth: radius to stop at."
)
@click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
@debug_option
def bench(
    name: str,
    folder: Path,
    size: int | None,
    repeats: int,
    outer: float | None,
    overwrite: bool,
    **values: Any,
) -> None:
    """Run a benchmark, and write its table, figures, hardware and library versions.

    \b
    paper   the paper's timing and error figures (the default)
    reduce  fast against direct KLIP and LOCI
    peers   against pyKLIP and VIP, on simulated data or on INPUT
    growth  time against the number of frames
    zones   overlapping zones' covariances, by union against from scratch
    depth   the Hotelling observer against the best KLIP, on simulated data or on INPUT
    """
    with reporting_errors():
        inputs = InputSettings(**values)
        from psfcli.bench.report import environment
        from psfcli.bench.run import run_benchmark

        with progress_bars() as progress:
            report, written = run_benchmark(
                name, folder, size, repeats, outer, inputs, overwrite, progress
            )
    show_table(report.headings, report.rows)
    machine = ", ".join(f"{key} {value}" for key, value in environment().items())
    for line in (*report.notes, machine, f"Wrote {', '.join(map(short_path, written))}"):
        click.echo(one_line(line))
