"""Click parameters made from a settings class."""

from typing import Any

import click

from psfcli.settings.base import Settings, flag_name


def parameters(kind: type[Settings], local: bool = True) -> list[click.Parameter]:
    """Values stay text, for the settings to parse. The command's own options come first."""
    made: list[click.Parameter] = []
    order = [key for base in kind.__mro__ for key in vars(base).get("__annotations__", {})]
    options = kind.options()
    for key in sorted(options, key=order.index):
        option, default = options[key], kind.default(key)
        if option.local and not local:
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
