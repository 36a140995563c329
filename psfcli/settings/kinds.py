"""The kinds of value that a setting can hold, and how each is read from text, YAML or Python."""

import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Kind:
    """`parse` normalises a value or raises ValueError with what it expected.

    On the command line the kind takes `words` words (0 for a flag), and may be `repeated`.
    """

    parse: Callable[[Any], Any]
    metavar: str = ""
    words: int = 1
    repeated: bool = False
    path: Literal["file", "file or keyword"] | None = None


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r"[\s,]+", value.strip())
    return list(value) if _is_list(value) else [value]


def _float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def number(metavar: str, least: float = -1e9, most: float = 1e9, above: bool = False) -> Kind:
    def parse(value: Any) -> float:
        result = _float(value)
        if not least <= result <= most or (above and result == least):
            low = f" above {least:g}" if above else f" of at least {least:g}" * (least != -1e9)
            raise ValueError(f"a number{low}" + f" and at most {most:g}" * (result > most))
        return result

    return Kind(parse, metavar)


def positive(metavar: str, most: float = 1e9) -> Kind:
    return number(metavar, 0, most, above=True)


def count(least: int = 1, most: int = 1_000_000) -> Kind:
    def parse(value: Any) -> int:
        result = _float(value)
        if not (least <= result <= most and result.is_integer()):
            raise ValueError(f"a whole number from {least} to {most}")
        return int(result)

    return Kind(parse, "N")


def choice(*names: str) -> Kind:
    def parse(value: Any) -> str:
        word = ",".join(map(str, _items(value))).lower()
        if word not in names:
            raise ValueError(f"one of {', '.join(map(repr, names))}")
        return word

    return Kind(parse, "|".join(names))


def several(kind: Kind, metavar: str) -> Kind:
    """Different values in one word, between commas."""

    def parse(value: Any) -> tuple[Any, ...]:
        values = tuple(map(kind.parse, _items(value)))
        if not values or len(set(values)) < len(values):
            raise ValueError("one or more different values")
        return values

    return Kind(parse, metavar)


def group(**parts: Kind) -> Kind:
    """A fixed number of values, such as X Y."""

    def parse(value: Any) -> tuple[Any, ...]:
        if len(values := _items(value)) != len(parts):
            raise ValueError(f"{len(parts)} numbers ({' '.join(parts)})")
        return tuple(kind.parse(item) for kind, item in zip(parts.values(), values))

    return Kind(parse, " ".join(parts), words=len(parts))


def repeated(kind: Kind) -> Kind:
    """Any number of values; a lone one needs no list round it."""

    def parse(value: Any) -> tuple[Any, ...]:
        values = list(value) if _is_list(value) else [value]
        if kind.words > 1 and values and len(_items(values[0])) == 1:
            values = [values]
        return tuple(map(kind.parse, values))

    return replace(kind, parse=parse, repeated=True)


def _flag(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError("true or false")
    return word in ("true", "yes", "on")


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        raise ValueError("a word or path")
    result = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if not result or "\0" in result:
        raise ValueError("a word or path")
    return result


def _modes(value: Any) -> str:
    words = {word.lower() for item in _items(value) for word in str(item).split("+") if word}
    if not words or words - {"adi", "sdi", "rdi"}:
        raise ValueError("adi, sdi, rdi, or several joined by +")
    return "+".join(mode for mode in ("adi", "sdi", "rdi") if mode in words)


def _cap(value: Any) -> int | str:
    try:
        return "all" if str(value).lower() == "all" else count().parse(value)
    except ValueError:
        raise ValueError("a whole number of at least 1, or 'all'") from None


def _size(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d)?)\s*(?:([kmgt])(i?))?b?", str(value).strip().lower())
    size = 0
    if match:
        power = " kmgt".index(match[2] or " ")
        size = int(min(float(match[1]), 1e18) * (1024 if match[3] else 1000) ** power)
    if size < 1_000_000:
        raise ValueError("a size of at least 1MB, such as 500MB or 4GB")
    return size


def text(metavar: str) -> Kind:
    return Kind(_text, metavar)


FLAG = Kind(_flag, words=0)
FILE = Kind(_text, "FILE", path="file")
PATHS = repeated(Kind(_text, "PATH", path="file"))
FILE_OR_KEYWORD = Kind(_text, "FILE_OR_KEYWORD", path="file or keyword")
MODES = Kind(_modes, "adi+sdi+rdi")
CAP = Kind(_cap, "N|all")
SIZE = Kind(_size, "SIZE")
POINT = group(X=number(""), Y=number(""))
