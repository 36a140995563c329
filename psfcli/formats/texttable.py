"""Numeric tables in text, as people and spreadsheets write them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfcli import limits
from psfcli.errors import InputError
from psfcli.formats.columns import Column, file_names, plain_name
from psfcli.formats.fitsfile import has_fits_name

# Typeset minus signs and spaces, marks that do not show, and East Asian brackets.
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
) | str.maketrans("（）［］", "()[]")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?°?", re.ASCII)
_WITH_THOUSANDS = re.compile(r"[+-]?\d{1,3}([., ']\d{3})+([.,]\d+)?", re.ASCII)
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-", "inf", "+inf", "-inf"}
_SHEET_ERROR = r"N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?"  # after a #, which then starts no comment
_COMMENT_MARK = rf"(#(?!{_SHEET_ERROR})|%|!|//)"
_COMMENT = re.compile(rf"\s*{_COMMENT_MARK}")
_TRAILING_COMMENT = re.compile(rf"(?<!\s)\s+#(?!{_SHEET_ERROR}).*")
_DAMAGED_NUMBER = re.compile(rf"#({_SHEET_ERROR})|\d[.,．]\d|^\W*\d+\W*$")
# Digits with a slip of the finger or of text recognition: 12.x, 1O, l2. Not 5sigma, nor a date.
_MISTYPED_NUMBER = re.compile(r"(?!\d{4}-\d\d-\d\d)\W*[OolI]?\d(?!.*[^\W\d_]{4})")
_CELL_BREAK = re.compile(r"[,;|\t\n] *| +")
# One row: a comment, or else a line that goes on for as long as a cell's quotes are open.
_QUOTED_CELL = r'(?<![^\n,;|\t ])"(?:[^"]++|"")*+"(?![^\n,;|\t ])'
_PART_OF_ROW = rf'[^\n"#]++|(?<=[ \t])#(?!{_SHEET_ERROR}).*|{_QUOTED_CELL}|.'
_ROW = re.compile(rf"(?:[^\S\n]*+{_COMMENT_MARK}.*|(?:{_PART_OF_ROW})*+)(?:\n|\Z)")
_QUOTED = re.compile(r'"[^"]*"')
_UNIT = r"deg(?:rees?)?|°|rad(?:ians?)?|[nuµμ]?m|microns?|angstroms?|Å|px|pixels?|arcsec|mas"
_UNIT_ALONE = re.compile(rf"[(\[]?({_UNIT})[)\]]?", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(rf"(.+?)[\s_/(\[]+(?:in )?({_UNIT}|A)[)\]]?", re.IGNORECASE)
_ECSV_UNIT = re.compile(r"name: *([^,}\n]+), *unit: *([^,}\n]+)")
# IRSA's tables: keywords, then rows of names, types, units and nulls between bars.
_IPAC_HEAD = re.compile(r"\A(?:\\.*\n)*(\|.*)\n\|[ a-z|-]*\n(?:(\|.*)\n)?(?:\|.*\n)?(?= +\S)")
_NAME_AND_BRACKET = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_QUOTED_LENGTH = 60  # characters of a bad line that its message shows


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numeric(self) -> tuple[int, ...]:
        """The places of the cells that hold numbers."""
        return tuple(place for place, cell in enumerate(self.cells) if _is_numeric(cell))

    @property
    def shown(self) -> str:
        """As a message quotes it."""
        return " | ".join(self.cells)[:_QUOTED_LENGTH]

    def has_values_at(self, places: tuple[int, ...]) -> bool:
        """Whether each of those cells holds a number, or a word for a missing one."""
        return all(
            place < len(self.cells)
            and (_is_numeric(self.cells[place]) or self.cells[place].lower() in _NO_VALUE)
            for place in places
        )

    def names_all_of(self, width: int) -> bool:
        """Whether the row has a word for each of so many columns, and nothing else."""
        return len(self.cells) == width and all(self.cells) and not self.numeric

    def is_damaged_at(self, places: tuple[int, ...], width: int) -> bool:
        """Whether the row was meant to be data like those of that `width`, and so is no heading."""
        cells = [self.cells[place] for place in places if place < len(self.cells)]
        filled = [cell for cell in cells if cell.strip("-=:")]  # the others may be a rule
        if not filled:
            return False
        if len(cells) == len(places) and all(_DAMAGED_NUMBER.search(cell) for cell in cells):
            return True
        if any(self.cells[width:]):  # a title
            return False
        if _is_numeric(cells[0]) or any(has_fits_name(cell) for cell in self.cells[:-1]):
            return True
        return all(cell.lower() in _NO_VALUE or _MISTYPED_NUMBER.match(cell) for cell in filled)


class Record(NamedTuple):
    """A row of a table with headings. Its `cells` and their `units` go by plain names."""

    path: Path
    line: int
    cells: dict[str, str]
    units: dict[str, str]

    def has(self, heading: str) -> bool:
        """Whether the table has such a column."""
        return plain_name(heading) in self.units

    def text(self, heading: str) -> str:
        """Empty if the cell is, or there is no such column."""
        return self.cells.get(plain_name(heading), "")

    def unit(self, heading: str) -> str:
        """Empty unless the table states one."""
        return self.units.get(plain_name(heading), "")

    def number(self, heading: str) -> float:
        """NaN if it is missing. Anything else that is no number raises InputError."""
        cell = self.text(heading)
        if not _NUMBER.fullmatch(cell) and cell.lower() not in _NO_VALUE:
            raise self.fault(f"{heading} is {cell[:_QUOTED_LENGTH]!r}. Write a plain number")
        return _value(cell)

    def fault(self, cause: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {self.line}: {cause}")


def parse_records(text: str, path: Path, *, key: str) -> list[Record]:
    """The rows under the headings, of which one is the `key`. Cells may hold words, or be empty."""
    _check_size(text, path)
    content, comments = _content_and_comments(text)
    if len(content) == 1 and key in content[0].text.lower():  # only the headings
        return []
    delimiter, _ = _delimiter(content, comments, path, pairs=True)
    rows = [_split(line, delimiter, path) for line in content]
    commented = [
        _split(_Line(line.number, _COMMENT.sub("", line.text, count=1)), delimiter, path)
        for line in comments
    ]
    heading = _headed_by(key, rows) or _headed_by(key, commented)
    if heading is None:
        raise InputError(f"{path}: has no row of headings with {key} among them. Add one")
    named = [_heading(cell) for cell in heading.cells]
    names = [name for name, _ in named]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{path}, line {heading.line}: two columns are {twice[0]}. Remove one")
    units = dict(named)
    if "%ECSV" in text:
        units |= {plain_name(name): unit for name, unit in _ECSV_UNIT.findall(text)}
    body = [
        row
        for row in rows
        if row.line > heading.line
        and row.cells != heading.cells  # as where two files were joined
        and any(cell.strip("-=:") for cell in row.cells)
    ]
    if body and not body[0].numeric and any(map(_UNIT_ALONE.fullmatch, body[0].cells)):
        units |= {name: cell.strip("()[]") for name, cell in zip(names, body.pop(0).cells) if cell}
    for row in body:
        # Between spaces, a missing cell would move those after it.
        if any(row.cells[len(names) :]) or (delimiter is None and len(row.cells) < len(names)):
            raise InputError(
                f"{path}, line {row.line}: {row.shown!r} does not have a cell for each of the "
                f"{len(names)} headings. Mend the line, or start it with #"
            )
    padded = [_Row(row.line, row.cells + [""] * len(names)) for row in body]
    _check_decimal_marks(padded, tuple(range(len(names))), path)
    return [Record(path, row.line, dict(zip(names, row.cells)), units) for row in body]


def _headed_by(key: str, rows: list[_Row]) -> _Row | None:
    """The first with the `key` among its words, unless the next has too: then it is a title."""
    for row, following in itertools.zip_longest(rows, rows[1:]):
        has_key = not row.numeric and any(_heading(cell)[0] == key for cell in row.cells)
        if has_key and not (following and _headed_by(key, [following])):
            return row
    return None


def _heading(cell: str) -> tuple[str, str]:
    """Its plain name, and any unit."""
    match = _NAME_AND_BRACKET.fullmatch(cell) or _NAME_AND_UNIT.fullmatch(cell)
    name, unit = match.groups() if match else (cell, "")
    return plain_name(name), unit.strip()


def parse_table(text: str, path: Path, *, pairs: bool = False) -> tuple[list[Column], list[str]]:
    """The numeric columns of a table, and warnings about how it was read.

    Missing values are NaN. An ambiguous or damaged table raises InputError, naming the line.
    If `pairs` are needed, a lone comma in a row is no decimal mark.
    """
    _check_size(text, path)
    content, comments = _content_and_comments(text)
    delimiter, warnings = _delimiter(content, comments, path, pairs=pairs)
    rows = [_split(line, delimiter, path) for line in content]
    if any(len(row.cells) > limits.TEXT_TABLE_COLUMNS for row in rows):
        raise _too_large(path, f"{limits.TEXT_TABLE_COLUMNS} columns")
    patterns = [row.numeric for row in rows]
    # On a tie the later rows win, since titles come first.
    usual = Counter(pattern for pattern in reversed(patterns) if pattern).most_common(1)
    if not usual:
        raise InputError(f"{path}: holds no numbers. Give a table with one value a row")
    numeric, _ = usual[0]
    first = _first_data_row(rows, numeric)
    body = rows[first:]
    width, _ = Counter(len(row.cells) for row in body).most_common(1)[0]
    unusual = [
        row
        for row, pattern in zip(body, patterns[first:])
        if pattern != numeric or len(row.cells) > width
    ]
    _check_rows(unusual, numeric, width, path)
    _check_decimal_marks(body, numeric, path)
    if first and len(rows[first - 1].cells) == width and set(patterns[first - 1]) & set(numeric):
        doubts = _doubt_of_heading(rows[first - 1], path)
        if doubts and first > 1 and rows[first - 2].names_all_of(width):  # so this one is data
            _check_rows([rows[first - 1]], numeric, width, path)
        warnings += doubts

    commented = [
        _split(_Line(line.number, _COMMENT.sub("", line.text, count=1)), delimiter, path)
        for line in comments
        if line.number < body[0].line
    ]
    names, units = _headings(rows[:first], commented[-1:], width)
    ecsv_units = dict(_ECSV_UNIT.findall(text)) if "%ECSV" in text else {}
    lines = tuple(row.line for row in body)
    files = file_names(zip(*(row.cells for row in body)))
    columns = []
    always_numeric = set(numeric)
    for place in sorted({place for pattern in patterns[first:] for place in pattern}):
        if place in always_numeric or all(row.has_values_at((place,)) for row in body):
            values = np.array([_value(row.cells[place]) for row in body])
            unit = ecsv_units.get(names[place], units[place])
            columns.append(Column(values, name=names[place], unit=unit, lines=lines, files=files))
    return columns, warnings


def _check_size(text: str, path: Path) -> None:
    """Parsing takes hundreds of bytes a cell, so they are counted first."""
    if text.count("\n") > limits.TEXT_TABLE_LINES:
        raise _too_large(path, f"{limits.TEXT_TABLE_LINES} lines")
    past_the_limit = itertools.islice(_CELL_BREAK.finditer(text), limits.TEXT_TABLE_CELLS, None)
    if next(past_the_limit, None):
        raise _too_large(path, f"{limits.TEXT_TABLE_CELLS} cells")


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(
        f"{path}: over the limit of {limit} for a text table. "
        "Check that it is the file meant, or save it as FITS"
    )


def _doubt_of_heading(row: _Row, path: Path) -> list[str]:
    if not row.cells[0]:  # pandas's numbered columns
        return []
    return [
        f"{path.name}, line {row.line}: {row.shown!r} was taken as a heading, although it has a "
        "number; mend it if it is data, or else start it with #"
    ]


def _lines(text: str) -> Iterator[_Line]:
    """A line break in a quoted cell becomes a space, and the row keeps its first line's number."""
    number = 1
    for row in _ROW.finditer(text):
        yield _Line(number, row[0].removesuffix("\n").replace("\n", " "))
        number += row[0].count("\n")


def _content_and_comments(text: str) -> tuple[list[_Line], list[_Line]]:
    """Empty rows, and the line with which Excel names its separator, are in neither."""
    content = []
    comments = []
    for number, line in _lines(_IPAC_HEAD.sub(_plain_head, text.translate(_TYPOGRAPHY))):
        if _COMMENT.match(line):
            comments.append(_Line(number, line))
        elif line.strip(' \t,;|"') and not line.lower().startswith("sep="):
            content.append(_Line(number, _TRAILING_COMMENT.sub("", line).strip(" ")))
    return content, comments


def _plain_head(ipac: re.Match[str]) -> str:
    """One row of names with their units, in as many lines."""
    names, units = ([cell.strip(" -") for cell in row.split("|")[1:-1]] for row in ipac.groups(""))
    cells = (f"{a}({b})" if b else a for a, b in itertools.zip_longest(names, units))
    return " ".join(cells) + "\n" * ipac[0].count("\n")


def _delimiter(
    content: list[_Line], comments: list[_Line], path: Path, *, pairs: bool
) -> tuple[str | None, list[str]]:
    """The separator, or None for white space; and any warning."""
    data = [line.text for line in content if re.search(r"\d", line.text)]
    data = data[len(data) // 2 :]  # clear of any title
    for mark in ";\t|":
        if data and all(mark in line for line in data):
            return mark, []
    if not any("," in _QUOTED.sub("", line) for line in data):
        return None, []
    if any(", " in line for line in data):  # no decimal comma comes before a space
        return ",", []
    if not all(_NUMBER.fullmatch(word) for line in data for word in line.split()):
        return ",", []
    if any(" " in line.strip() for line in data):
        return None, []

    # Rows such as 12,5 are two whole numbers or one with a decimal comma. A heading tells which.
    if pairs:
        return ",", []
    first = content[0]
    titles = [line.text for line in content if not _NUMBER.fullmatch(line.text.strip())]
    if not titles:
        above = [line.text for line in comments if line.number < first.number]
        titles = [text for text in above if text.count(",") == 1]
    if titles:
        has_two_names = "," in _QUOTED.sub("", titles[-1])
        return ("," if has_two_names else None), []
    before_commas = [line.text.split(",")[0] for line in content]
    for start in (0, 1):
        if before_commas == [str(start + row) for row in range(len(content))]:
            raise InputError(
                f"{path}, line {first.number}: {first.text!r} could be a row number and a value, "
                "or one value with a decimal comma. "
                "Add a header row, or use decimal points"
            )
    return None, [f"{path.name}: commas were read as decimal marks, as in {data[-1].strip()!r}"]


def _split(line: _Line, delimiter: str | None, path: Path) -> _Row:
    text = line.text
    if re.fullmatch(r"\s*\[[\d\s,.eE+-]*\]\s*", text):  # a printed list
        text = text.strip("[] ")
    if delimiter is None:
        # A no-break space keeps a unit in brackets with its name.
        text = re.sub(r"(?<!\s)\s+(?=[(\[])", "\xa0", text.strip()).replace("\t", " ")
    try:
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line.number}: {error}. Put one value on each row"
        ) from error
    return _Row(line.number, [cell.strip().strip("'") for cell in cells])


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _WITH_THOUSANDS.fullmatch(cell))


def _value(cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        return np.nan
    return float(cell.lower().replace(",", ".").replace("d", "e").rstrip("°"))


def _first_data_row(rows: list[_Row], numeric: tuple[int, ...]) -> int:
    first = next(n for n, row in enumerate(rows) if row.numeric and row.has_values_at(numeric))
    # Damaged rows at the top count as data, to be refused, and do not pass for headings.
    width = len(rows[first].cells)
    while first > 0 and rows[first - 1].is_damaged_at(numeric, width):
        first -= 1
    if [row.cells[0] for row in rows[first : first + 2]] == ["", "0"]:
        first += 1  # pandas names its columns 0, 1, ... and its index nothing
    return first


def _check_rows(rows: list[_Row], numeric: tuple[int, ...], width: int, path: Path) -> None:
    for row in rows:
        if not row.has_values_at(numeric) or any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line}: {row.shown!r} does not have numbers where the other "
                "rows do. Mend the line, or start it with #"
            )


def _check_decimal_marks(body: list[_Row], numeric: tuple[int, ...], path: Path) -> None:
    for place in numeric:
        cells = {row.line: row.cells[place] for row in body if _is_numeric(row.cells[place])}
        has_points = any("." in cell for cell in cells.values())
        for line, cell in cells.items():
            if not _NUMBER.fullmatch(cell) or (has_points and "," in cell):
                raise InputError(
                    f"{path}, line {line}: {cell!r} has a thousands separator, "
                    "or another decimal mark than its column. "
                    "Write plain numbers such as 1234.5"
                )


def _headings(above: list[_Row], commented: list[_Row], width: int) -> tuple[list[str], list[str]]:
    """Names and units from the rows above the data; a name may end in its unit."""
    above = [row for row in above if any(cell.strip("-=:") for cell in row.cells)]  # no rules
    candidates = []
    for row in commented + above:
        if width == 1:
            candidates.append([" ".join(row.cells)])
        elif len(row.cells) >= width and not any(row.cells[width:]):
            candidates.append(row.cells[:width])
    names = candidates[-1] if candidates else [""] * width
    units = [""] * width
    if len(candidates) > 1 and any(_UNIT_ALONE.fullmatch(cell) for cell in names):
        units = [cell.strip("()[]") for cell in names]
        names = candidates[-2]
    for place, name in enumerate(names):
        if match := _NAME_AND_UNIT.fullmatch(name):
            names[place], units[place] = match.groups()
    return names, units
