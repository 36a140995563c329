"""What the terminal shows: progress bars, summaries and tables."""

import contextlib
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from psfcli.errors import one_line

if TYPE_CHECKING:
    from psfcli.pipeline.outcome import Outcome
    from psfcli.runtime.context import Progress

_PATIENCE = 0.7  # seconds before a bar is worth the time that Rich takes to import
_LOG_INTERVAL = 10  # seconds between lines, where standard error is not a terminal


@contextlib.contextmanager
def progress_bars() -> Iterator["Progress"]:
    """Bars on a terminal, an occasional line otherwise, and nothing for quick work."""
    last = time.monotonic()
    bars: Any = None
    tasks: dict[str, Any] = {}

    def report(label: str, done: int, total: int) -> None:
        nonlocal bars, last
        if not sys.stderr.isatty():
            if time.monotonic() - last > _LOG_INTERVAL:
                last = time.monotonic()
                click.echo(f"{label}: {100 * done // max(total, 1)}%", err=True)
        elif time.monotonic() - last > _PATIENCE:
            if bars is None:
                import rich.console
                import rich.progress

                bars = rich.progress.Progress(
                    console=rich.console.Console(stderr=True), transient=True
                )
                bars.start()
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total, visible=done < total)

    try:
        yield report
    finally:
        if bars is not None:
            bars.stop()


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {one_line(warning)}", err=True)


def short_path(path: os.PathLike[str] | str) -> str:
    return os.fspath(path).removeprefix(os.path.join(os.getcwd(), ""))


def show_outcome(outcome: "Outcome", seconds: float) -> None:
    show_warnings(outcome.warnings)
    for line in outcome.summary:
        click.echo(one_line(line))
    click.echo(
        f"Wrote {one_line(' and '.join(map(short_path, outcome.written)))} in {seconds:.1f} s"
    )


def show_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(
            *(
                Text(f"{cell:.3g}" if isinstance(cell, float) else one_line(str(cell)))
                for cell in row
            )
        )
    with (console := Console(width=None if sys.stdout.isatty() else 1000)).capture() as capture:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))
