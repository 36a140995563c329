"""Columns of numbers from side files: FITS vectors and tables, text, CSV and ECSV."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from psfcli.errors import InputError
from psfcli.io import limits
from psfcli.io.fitsfile import FitsFile, Hdu, looks_like_fits
from psfcli.io.text import Column, file_names, parse_table, read_text
from psfcli.settings.base import split_column

_COUNTERS = {"frame", "frames", "index", "idx", "i", "n", "no", "number", "id", "row", "channel"}


def plain_name(name: str) -> str:
    """A column or extension name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


@dataclass(frozen=True, eq=False)
class Table:
    """`wanted` follows the colon in FILE:COLUMN: names or 1-based numbers, between commas."""

    path: Path
    columns: list[Column]
    wanted: str | None = None
    warnings: tuple[str, ...] = ()

    def find(self, names: Collection[str]) -> Column | None:
        """The column with the earliest of `names`."""
        return next((c for name in names for c in self.columns if plain_name(c.name) == name), None)

    def data_columns(self) -> list[Column]:
        """The wanted columns, else all but those that count the rows."""
        if self.wanted:
            return [self._labelled(word.strip()) for word in self.wanted.split(",")]
        return [c for c in self.columns if not self._counts_rows(c)] or self.columns

    def vector(self, names: Collection[str], option: str) -> Column:
        """The one column meant: by request, by name, or as the only one that can be."""
        column = None if self.wanted else self.find(names)
        if column is None:
            columns = self.data_columns()
            if (
                len(self.columns[0].values) == 1
                and not self.wanted
                and not any(c.name for c in columns)
            ):
                columns = [Column("", "", np.concatenate([c.values for c in self.columns]))]
            if len(columns) != 1:
                raise InputError(
                    f"{self.path}: cannot tell which of the columns {self._labels()} is meant. "
                    f"Name one, as in {option} "
                    f"{self.path.name}:{columns[-1].name or len(self.columns)}"
                )
            column = columns[0]
        return self.complete(column)

    def complete(self, column: Column) -> Column:
        """The column, if it has a finite value in every row."""
        if len(bad := np.flatnonzero(~np.isfinite(column.values))):
            place = f"line {column.lines[bad[0]]}" if column.lines else f"row {bad[0] + 1}"
            raise InputError(f"{self.path}, {place}: a value is missing or not finite. Fill it in")
        return column

    def for_files(self, frames: Sequence[Path]) -> "Table":
        """With the rows in the order of the frames' files, if the table names them."""
        listed, names = self.columns[0].files, [path.name for path in frames]
        if (
            not listed
            or not names
            or any(len(column.values) != len(listed) for column in self.columns)
        ):
            return self
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(listed):
            rows.setdefault(name, []).append(row)
        if len(set(names)) < len(names) or not rows.keys() & names:
            note = (
                f"the file names in {self.path.name} do not identify the inputs, so its rows "
                "were taken in order"
            )
            return replace(self, warnings=(*self.warnings, note))
        if lacking := [name for name in names if name not in rows]:
            raise InputError(
                f"{self.path}: has no row for {lacking[0]}. Add one, or leave that file out"
            )
        order = [row for name in names for row in rows[name]]
        columns = [
            Column(
                c.name,
                c.unit,
                c.values[order],
                tuple(c.lines[row] for row in order) if c.lines else (),
            )
            for c in self.columns
        ]
        return replace(self, columns=columns)

    def _counts_rows(self, column: Column) -> bool:
        steps = column.values - np.arange(len(column.values))
        counting = len(steps) > 1 and steps[0] in (0, 1) and bool((steps == steps[0]).all())
        return plain_name(column.name) in _COUNTERS or (counting and column is self.columns[0])

    def _labelled(self, label: str) -> Column:
        if column := self.find([plain_name(label)] if plain_name(label) else []):
            return column
        if label.isascii() and label.isdigit() and 1 <= int(label) <= len(self.columns):
            return self.columns[int(label) - 1]
        raise InputError(f"{self.path}: has no column {label!r}. Choose among {self._labels()}")

    def _labels(self) -> str:
        return ", ".join(c.name or str(n) for n, c in enumerate(self.columns[:12], 1))


def read_table(source: str | Path) -> Table:
    """From FILE or FILE:COLUMN."""
    name, wanted = split_column(str(source))
    path = Path(name)
    if not looks_like_fits(path):
        columns, warnings = parse_table(
            read_text(path, limits.TABLE_BYTES, only_numbers=True), path
        )
        return Table(path, columns, wanted, tuple(warnings))
    if not (columns := fits_columns(FitsFile(path))):
        raise InputError(
            f"{path}: holds no vector or numeric table. Give a file with one value a row"
        )
    return Table(path, columns, wanted)


def fits_columns(file: FitsFile, names: Collection[str] | None = None) -> list[Column]:
    """A file's vectors and numeric table columns: all, or those with the plain `names`."""
    columns = []
    for hdu in file.hdus:
        if hdu.kind == "image" and not hdu.holds_frames:
            if names is None or plain_name(hdu.name) in names:
                columns += _image_columns(file, hdu)
        elif hdu.kind == "table":
            count = min(int(hdu.header.number("TFIELDS") or 0), 999)
            titles = [hdu.header.text(f"TTYPE{number + 1}") for number in range(count)]
            alone = count == 1 and plain_name(hdu.name) in (names or ())
            chosen = [t for t in titles if names is None or alone or plain_name(t) in names]
            table = file.table(hdu) if chosen else {}
            texts = [
                np.char.strip(v.astype(str)).tolist()
                for v, _ in table.values()
                if v.dtype.kind in "SU" and v.ndim == 1
            ]
            for title, (values, unit) in table.items():
                numbers = values.dtype.kind in "iuf" and 0 < values.size == max(values.shape)
                if title in chosen and numbers:
                    name, files = hdu.name if alone else title, file_names(texts)
                    columns.append(Column(name, unit, values.ravel().astype(float), files=files))
    return columns


def _image_columns(file: FitsFile, hdu: Hdu) -> list[Column]:
    unit = next(filter(None, map(hdu.header.text, ("BUNIT", "UNIT", "UNITS", "CUNIT1"))), "")
    if len(hdu.lengths) > 2:
        return []
    values = np.atleast_2d(file.array(hdu).squeeze())
    values = values.T if len(values) > values.shape[1] else values
    return [Column(hdu.name if hdu.index and len(values) == 1 else "", unit, row) for row in values]
