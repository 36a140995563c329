"""Numeric tables in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.runtime.memory import spell_size

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?°?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}([., ']\d{3})+([.,]\d+)?", re.ASCII)
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-", "inf", "+inf", "-inf"}
_SHEET_ERROR = r"N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?"
_COMMENT = re.compile(rf"\s*(#(?!{_SHEET_ERROR})|%|!|//)")
_SPOILT = re.compile(rf"#({_SHEET_ERROR})|\d[.,．]\d|^\W*\d+\W*$")  # once a number, and no heading


@dataclass(frozen=True, eq=False)
class Column:
    """`name` is empty where the file gives none. `lines` are the values' line numbers in text.

    `files` holds each row's file name, in a table that has such a column.
    """

    name: str
    unit: str
    values: Array
    lines: tuple[int, ...] = ()
    files: tuple[str, ...] = ()


def file_names(columns: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """The first of some text columns whose cells all name FITS files, without their folders."""
    for cells in columns:
        if len(cells) and all(
            re.search(r"\.f(its?|ts)(\.[gf]z)?$", cell, re.IGNORECASE) for cell in cells
        ):
            return tuple(re.split(r"[/\\]", cell)[-1] for cell in cells)
    return ()


def read_text(path: Path, most_bytes: int, only_numbers: bool = False) -> str:
    """A file's text, by its byte-order mark, else as UTF-8.

    If `only_numbers` matter, any code page will do: they all write those alike.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file; give the path of one")
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path}: over the limit of {spell_size(most_bytes)} for such a file")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not only_numbers:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8"
            ) from None
        text = data.decode("cp1252", "replace") if encoding == "utf-8-sig" else "\0"
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as CSV or plain text")
    return re.sub(r"\r+\n|\r", "\n", text)


def parse_table(text: str, path: Path) -> tuple[list[Column], list[str]]:
    """The numeric columns of a table, and warnings about how it was read."""
    lines = list(enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1))
    comments = [(number, line) for number, line in lines if _COMMENT.match(line)]
    content = [
        (number, re.sub(rf"\s+#(?!{_SHEET_ERROR}).*", "", line).strip(" "))
        for number, line in lines
        if not _COMMENT.match(line)
        and line.strip(' \t,;|"')
        and not line.lower().startswith("sep=")
    ]
    delimiter, warnings = _delimiter(content, comments, path)
    rows = [(number, _cells(line, delimiter, path, number)) for number, line in content]
    patterns = [tuple(i for i, cell in enumerate(cells) if _is_numeric(cell)) for _, cells in rows]
    common = Counter(filter(None, reversed(patterns))).most_common(1)
    if not common:
        raise InputError(f"{path}: holds no numbers. Give a table with one value a row")
    numeric = common[0][0]
    first = next(i for i, (_, cells) in enumerate(rows) if patterns[i] and _fits(cells, numeric))
    while first and all(
        i < len(rows[first - 1][1]) and _SPOILT.search(rows[first - 1][1][i]) for i in numeric
    ):
        first -= 1
    if [cells[0] for _, cells in rows[first : first + 2]] == ["", "0"]:
        first += 1  # pandas names its columns 0, 1, ... and its index nothing
    body = rows[first:]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for number, cells in body:
        if not _fits(cells, numeric) or any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: {' | '.join(cells)[:60]!r} does not have numbers where "
                "the other rows do. Mend the line, or start it with #"
            )
    headings = [
        _cells(_COMMENT.sub("", line, 1), delimiter, path, n)
        for n, line in comments
        if n < body[0][0]
    ]
    names, units = _headings([cells for _, cells in rows[:first]], headings[-1:], width)
    declared = (
        dict(re.findall(r"name: *([^,}\n]+), *unit: *([^,}\n]+)", text)) if "%ECSV" in text else {}
    )
    _check_decimal_marks(body, numeric, path)
    numbers = tuple(number for number, _ in body)
    files = file_names(zip(*(cells for _, cells in body)))
    return [
        Column(
            names[i],
            declared.get(names[i], units[i]),
            np.array([_value(c, i) for _, c in body]),
            numbers,
            files,
        )
        for i in sorted({i for pattern in patterns[first:] for i in pattern})
        if i in numeric or all(_fits(cells, (i,)) for _, cells in body)
    ], warnings


def _delimiter(
    content: list[tuple[int, str]], comments: list[tuple[int, str]], path: Path
) -> tuple[str | None, list[str]]:
    """The separator, or None for white space."""
    data = [line for _, line in content if re.search(r"\d", line)]
    data = data[len(data) // 2 :]  # clear of any title
    for mark in ";\t|":
        if data and all(mark in line for line in data):
            return mark, []
    bare = [re.sub(r'"[^"]*"', "", line) for line in data]
    if not any("," in line for line in bare):
        return None, []
    if not all(_NUMBER.fullmatch(word) for line in data for word in line.split()):
        return ",", []
    if any(" " in line.strip() for line in data):
        return None, []
    # Rows such as 12,5 are two whole numbers or one with a decimal comma.
    titles = [line for _, line in content if not _NUMBER.fullmatch(line.strip())]
    titles = titles or [
        line for number, line in comments if number < content[0][0] and line.count(",") == 1
    ]
    if titles:
        return ("," if "," in re.sub(r'"[^"]*"', "", titles[-1]) else None), []
    whole = [line.split(",")[0] for _, line in content]
    if whole in ([str(i + start) for i in range(len(whole))] for start in (0, 1)):
        raise InputError(
            f"{path}, line {content[0][0]}: {content[0][1]!r} could be a row number and a "
            "value, or "
            "one value with a decimal comma. Add a header row, or use decimal points"
        )
    return None, [f"{path.name}: commas were read as decimal marks, as in {data[-1].strip()!r}"]


def _cells(line: str, delimiter: str | None, path: Path, number: int) -> list[str]:
    if re.fullmatch(r"\s*\[[\d\s,.eE+-]*\]\s*", line):
        line = line.strip("[] ")
    if delimiter is None:
        line = re.sub(r"\s+(?=[(\[])", "\xa0", line.strip()).replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}. Put one value on each row") from error
    return [cell.strip().strip("'") for cell in cells]


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _fits(cells: list[str], numeric: tuple[int, ...]) -> bool:
    return all(
        i < len(cells) and (_is_numeric(cells[i]) or cells[i].lower() in _NO_VALUE) for i in numeric
    )


def _value(cells: list[str], index: int) -> float:
    cell = cells[index]
    return (
        float(re.sub("[dD]", "e", cell.replace(",", ".").rstrip("°")))
        if _NUMBER.fullmatch(cell)
        else np.nan
    )


def _check_decimal_marks(
    body: list[tuple[int, list[str]]], numeric: tuple[int, ...], path: Path
) -> None:
    for index in numeric:
        cells = [(number, row[index]) for number, row in body if _is_numeric(row[index])]
        points = any("." in cell for _, cell in cells)
        for number, cell in cells:
            if not _NUMBER.fullmatch(cell) or (points and "," in cell):
                raise InputError(
                    f"{path}, line {number}: {cell!r} has a thousands separator, or another "
                    "decimal "
                    "mark than its column. Write plain numbers such as 1234.5"
                )


def _headings(
    above: list[list[str]], commented: list[list[str]], width: int
) -> tuple[list[str], list[str]]:
    """Names and units from the rows above the data; a name may end in its unit."""
    above = [cells for cells in above if not all(re.fullmatch(r"[-=:]*", cell) for cell in cells)]
    fitting = [
        [" ".join(cells)] if width == 1 else (cells + [""] * width)[:width]
        for cells in commented + above
        if width == 1 or len(cells) == width or (len(cells) > width and not any(cells[width:]))
    ]
    names, units = fitting[-1] if fitting else [""] * width, [""] * width
    unit = r"deg(?:rees?)?|°|rad(?:ians?)?|[nuµμ]?m|microns?|angstroms?|Å|px|pixels?|arcsec|mas"
    if len(fitting) > 1 and any(
        re.fullmatch(rf"[(\[]?({unit})[)\]]?", cell, re.I) for cell in names
    ):
        names, units = fitting[-2], [cell.strip("()[]") for cell in names]
    for i, name in enumerate(names):
        match = re.fullmatch(rf"(.+?)[\s_/(\[]+(?:in )?({unit}|A)[)\]]?", name, re.IGNORECASE)
        if match:
            names[i], units[i] = match[1], match[2]
    return names, units
