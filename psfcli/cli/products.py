"""The commands that make a product. Each is its settings class and nothing more."""

import time
from typing import Any

import click

from psfcli.cli.display import progress_bars, show_outcome, show_table
from psfcli.cli.failures import debug_option, reporting_errors
from psfcli.cli.options import parameters
from psfcli.settings.base import Settings


def product_command(kind: type[Settings]) -> click.Command:
    @click.command(kind.command, params=parameters(kind), help=kind.__doc__)
    @click.option("--profile", is_flag=True, help="Print the time that each stage took.")
    @debug_option
    def command(profile: bool, **values: Any) -> None:
        start = time.perf_counter()
        with reporting_errors():
            settings = kind(**values)
            from psfcli.pipeline.run import execute

            startup = time.process_time()
            with progress_bars() as progress:
                outcome = execute(settings, progress)
        show_outcome(outcome, time.perf_counter() - start)
        if profile:
            _show_profile({"start-up": startup, **outcome.seconds})

    return command


def _show_profile(seconds: dict[str, float]) -> None:
    total = time.process_time()
    seconds |= {"other": total - sum(seconds.values()), "total": total}
    rows = [(stage, f"{spent:.3f}", f"{spent / total:.0%}") for stage, spent in seconds.items()]
    show_table(("Stage", "Processor s, all threads", "Share"), rows)
