"""CSV files that a spreadsheet opens as data."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from psfcli.io.atomic import whole_file


def write_csv(
    path: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]], overwrite: bool
) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [headings, *([_cell(value) for value in row] for row in rows)]
    )
    with whole_file(path, overwrite) as stream:
        stream.write(text.getvalue().encode(errors="backslashreplace"))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.8g}"
    # A leading apostrophe keeps text from being run as a formula.
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )
