"""One frozen, validated object per command feeds its options, its YAML and its provenance."""

import dataclasses
import difflib
import os
import re
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from psfcli.errors import InputError
from psfcli.settings import kinds
from psfcli.settings.kinds import Kind


@dataclass(frozen=True)
class Option:
    """`local` settings say how or where to run, and never change a result."""

    kind: Kind
    help: str
    short: str | None = None
    local: bool = False
    argument: bool = False


def option(default: Any, kind: Kind, help: str, **extras: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(kind, help, **extras)})


def flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def nearest(word: str, names: Iterable[str]) -> str:
    return difflib.get_close_matches(word.lower().replace("-", "_"), list(names), 1, 0)[0]


def split_column(source: str) -> tuple[str, str | None]:
    """`FILE:COLUMN` as its two parts, unless a file has that very name."""
    path, colon, column = source.rpartition(":")
    return (
        (path, column)
        if colon and not os.path.exists(source) and os.path.exists(path)
        else (source, None)
    )


def is_keyword(source: str) -> bool:
    """Whether a FILE_OR_KEYWORD value names header keywords rather than a file."""
    return bool(re.fullmatch(r"[\w ,-]+", source)) and not os.path.isfile(source)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Values may be given as the command line would take them; they are checked and normalised."""

    command: ClassVar[str]

    output: str | None = option(None, kinds.FILE, "The product to write.", short="-o", local=True)
    overwrite: bool = option(False, kinds.FLAG, "Replace existing outputs.", local=True)
    plot: str | None = option(
        None, kinds.FILE, "Also draw a quick look (.png, .pdf, .svg).", local=True
    )
    workers: int | None = option(
        None, kinds.count(), "Threads. Default: the cores the process may use.", local=True
    )
    memory: int | None = option(
        None,
        kinds.SIZE,
        "Budget, such as 500MB. Default: 60% of what the process may use.",
        local=True,
    )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            object.__setattr__(self, field.name, self.parse(field.name, value))
        self.check()

    def check(self) -> None:
        """Refuse values that are valid one by one but not together."""

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {field.name: field.metadata["option"] for field in dataclasses.fields(cls)}

    @classmethod
    def default(cls, key: str) -> Any:
        return cls.__dataclass_fields__[key].default

    @classmethod
    def parse(cls, key: str, value: Any) -> Any:
        """One value, normalised. None stands for the default."""
        if value is None:
            return cls.default(key)
        try:
            return cls.__dataclass_fields__[key].metadata["option"].kind.parse(value)
        except ValueError as error:
            raise InputError(
                f"{flag_name(key)} must be {error}, not {reprlib.repr(value)}"
            ) from None

    def recorded(self) -> dict[str, Any]:
        """The settings that determine the result, as plain lists and scalars."""

        def plain(value: Any) -> Any:
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        return {key: plain(getattr(self, key)) for key, o in self.options().items() if not o.local}

    def anchored(self, folder: str | os.PathLike[str] = ".") -> Self:
        """With every path absolute, taking relative ones from `folder`."""

        def anchor(value: Any, kind: Kind) -> Any:
            if isinstance(value, tuple):
                return tuple(anchor(item, kind) for item in value)
            path = os.path.abspath(os.path.join(folder, os.path.expanduser(value)))
            keyword = kind.path == "file or keyword" and re.fullmatch(r"[\w ,-]+", value)
            return value if keyword and not os.path.isfile(path) else path

        paths = {
            key: anchor(getattr(self, key), o.kind)
            for key, o in self.options().items()
            if o.kind.path and getattr(self, key)
        }
        return dataclasses.replace(self, **paths)
