"""From errors to a line on standard error and an exit status."""

import contextlib
import sys
from collections.abc import Iterator

import click

from psfcli.errors import InputError, explain


def _remember_debug(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta["debug"] = context.meta.get("debug") or value


debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_remember_debug, help="Show tracebacks."
)


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Turns an error into a line on standard error and an exit status, unless --debug is given."""
    try:
        yield
    except (click.ClickException, BrokenPipeError):
        raise
    except (Exception, KeyboardInterrupt) as error:
        if click.get_current_context().meta.get("debug"):
            raise
        if isinstance(error, KeyboardInterrupt):
            message, status = "interrupted; nothing was left half-written", 130
        else:
            message, status = explain(error), 2 if isinstance(error, InputError) else 1
        click.echo(f"Error: {message}", err=True)
        sys.exit(status)
