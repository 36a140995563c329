"""The command line.

Click and Rich appear only in this package, and NumPy only once a command runs.
"""

import gc
import importlib
import os
import signal
import sys
from typing import Any

import click

from psfcli.cli.failures import debug_option
from psfcli.version import __version__

SUMMARIES = {
    "info": "Show what is read from the inputs, and from where.",
    "klip": "Subtract the starlight by KLIP.",
    "loci": "Subtract the starlight by LOCI.",
    "hotelling": "Search with the Hotelling observer: S/N, fluxes and candidates.",
    "detect": "List the candidates in a klip or loci product.",
    "contrast": "Measure a product's detection limits.",
    "inject": "Add planets to a sequence.",
    "cov": "Write frame or pixel covariances; grow a library.",
    "simulate": "Simulate a coronagraphic sequence.",
    "run": "Run a YAML batch, or repeat a product's run.",
    "bench": "Measure speed, agreement and depth.",
}
_MODULES = {"info": "info", "run": "batch", "bench": "bench"}


class _Commands(click.Group):
    """Builds only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUMMARIES)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(SUMMARIES.items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _MODULES:
            module = importlib.import_module(f"psfcli.cli.{_MODULES[cmd_name]}")
            return getattr(module, cmd_name)
        from psfcli.cli.products import product_command
        from psfcli.settings.commands import COMMANDS

        return product_command(COMMANDS[cmd_name]) if cmd_name in COMMANDS else None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="psfcli")
@debug_option
def cli() -> None:
    """Find exoplanets in high-contrast images.

    Pixels are 0-based (x, y); distances are in pixels, angles in degrees east of north and
    wavelengths in micrometres.
    """


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main() -> None:
    # The pool supplies the threads; BLAS's own would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make most of the objects there will ever be, and few of them garbage.
    gc.set_threshold(200_000)
    signal.signal(signal.SIGTERM, _interrupt)  # so that a cancelled job also cleans up
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="psfcli")
    finally:
        gc.freeze()  # spares the collections at exit
