"""The command line.

Click and Rich appear only in this package, and NumPy only once a command runs.
"""

import gc
import os
import signal
import sys
from typing import Any

import click

from psfcli.cli.batch import run
from psfcli.cli.bench import bench
from psfcli.cli.info import info
from psfcli.cli.options import debug_option
from psfcli.cli.products import product_command
from psfcli.settings.commands import COMMANDS
from psfcli.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="psfcli")
@debug_option
def cli() -> None:
    """Find exoplanets in high-contrast images.

    Pixels are 0-based (x, y); distances are in pixels, angles in degrees east of north and
    wavelengths in micrometres.
    """


for _command in (*map(product_command, COMMANDS.values()), info, run, bench):
    cli.add_command(_command)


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
