"""Click parameters made from a settings class, and the handling of errors."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import click

from psfcli.errors import InputError, explain
from psfcli.settings.base import Settings, flag_name


def _remember_debug(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta["debug"] = context.meta.get("debug") or value


debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_remember_debug, help="Show tracebacks."
)


def parameters(
    kind: type[Settings], only: tuple[str, ...] = (), local: bool = True
) -> list[click.Parameter]:
    """Values stay text, for the settings to parse. The command's own options come first."""
    made: list[click.Parameter] = []
    order = [key for base in kind.__mro__ for key in vars(base).get("__annotations__", {})]
    options = kind.options()
    for key in sorted(options, key=order.index):
        option, default = options[key], kind.default(key)
        if (only and key not in only) or (option.local and not local):
            continue
        if option.argument:
            many = option.kind.repeated
            made.append(
                click.Argument([key], nargs=-1 if many else 1, metavar="INPUT..." if many else None)
            )
            continue
        names = [*filter(None, [option.short]), flag_name(key)]
        if option.kind.words == 0:
            names[-1] += f"/--no-{key}" * (default is None)
            made.append(
                click.Option([*names, key], is_flag=True, default=default, help=option.help)
            )
            continue
        shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
        text = (
            option.help
            + " Repeatable." * option.kind.repeated
            + f" Default: {shown}." * (shown not in (None, ""))
        )
        shape: dict[str, Any] = {"nargs": option.kind.words, "multiple": option.kind.repeated}
        made.append(click.Option([*names, key], metavar=option.kind.metavar, help=text, **shape))
    return made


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
