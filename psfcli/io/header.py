"""Header values, from cards that may break the standard.

Importing Astropy takes longer than the rest of a small reduction, so it is kept for tables and
compressed tiles. A test holds these values to its own.
"""

import math
import re
from typing import Any

CARD = 80
_QUOTED = re.compile(r"'((?:[^']|'')*)' *(?:/ *(.*))?$")
_UNQUOTED = re.compile(r"([TF]|[+-]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?|) *(?:/ *(.*))?$")


class Header:
    """Parses a card only when asked for it: headers are long and few of their cards are needed."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._places: dict[str, int] = {}
        for start in range(0, len(text), CARD):
            key, equals, _ = text[start : start + CARD].partition("=")
            if equals:
                self._places.setdefault(_normal(key), start)

    def __contains__(self, key: str) -> bool:
        return self.get(key) is not None

    def _value_and_comment(self, key: str) -> tuple[Any, str]:
        start = self._places.get(_normal(key))
        if start is None:
            return None, ""
        field = self._text[start : start + CARD].partition("=")[2].strip()
        if quoted := _QUOTED.match(field):
            return quoted[1].replace("''", "'").rstrip(), quoted[2] or ""
        if not (match := _UNQUOTED.match(field)):
            value, _, comment = field.partition(" /")
            return value.strip().strip("'\""), comment.strip()
        word, comment = match[1].upper(), match[2] or ""
        if word in ("T", "F", ""):
            return word == "T" if word else None, comment
        return int(word) if word.lstrip("+-").isdigit() else float(word.replace("D", "E")), comment

    def get(self, key: str) -> Any:
        """A string, number or boolean; None if the card is absent or has no value."""
        value = self._value_and_comment(key)[0]
        return value if isinstance(value, str | int | float) and value != "" else None

    def comment(self, key: str) -> str:
        return self._value_and_comment(key)[1]

    def text(self, key: str) -> str:
        value = self.get(key)
        return "" if value is None else str(value).strip()

    def number(self, key: str) -> float | None:
        """A finite number, also if the card holds it as a string."""
        value = self.get(key)
        try:
            result = float(str(value).upper().replace("D", "E"))
        except ValueError:
            return None
        return result if math.isfinite(result) else None

    def flag(self, key: str) -> bool:
        return self.text(key).upper() in ("T", "TRUE")

    def over(self, other: "Header") -> "Header":
        """This header, falling back on `other`."""
        merged = Header("")
        merged._text = self._text + other._text
        merged._places = {
            key: at + len(self._text) for key, at in other._places.items()
        } | self._places
        return merged


def _normal(key: str) -> str:
    key = key.strip().upper()
    return re.sub(r"^HIERARCH ", "", " ".join(key.split())) if " " in key else key
