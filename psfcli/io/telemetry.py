"""Quantities measured alongside the frames, such as seeing."""

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.io.keywords import keyword_values, per_exposure
from psfcli.io.layout import Part
from psfcli.io.quantities import Fact
from psfcli.io.tables import read_table
from psfcli.settings.base import is_keyword


def read_telemetry(source: str, parts: list[Part], option: str) -> Fact[dict[str, Array]]:
    """A value an exposure, by name: from a table's columns, or from keywords between commas."""
    readers, counts = [part.reader for part in parts], [len(part.planes) for part in parts]
    warnings: tuple[str, ...] = ()
    if is_keyword(source):
        series = {}
        for key in filter(None, map(str.strip, source.upper().split(","))):
            values = [column.values for column in keyword_values(readers, key, option)]
            series[key] = per_exposure(readers, values, counts, f"values of {key}")
    else:
        table = read_table(source).for_files(
            list(dict.fromkeys(reader.file.path for reader in readers))
        )
        columns, warnings = table.data_columns(), table.warnings
        if len(columns[0].values) == 1 and len(columns) == sum(counts) > 1:
            columns = [table.vector((), option)]
        series = {
            c.name.upper() or f"COLUMN{n}": table.complete(c).values
            for n, c in enumerate(columns, 1)
        }
        if len(series) < len(columns):
            raise InputError(
                f"{table.path}: two columns have one name. Rename one, or give {option} FILE:1,2"
            )
    for name, numbers in series.items():
        if len(numbers) != sum(counts):
            raise InputError(
                f"{source}: {len(numbers)} values of {name} for {sum(counts)} frames. Give "
                f"{option} one a frame"
            )
    if not series:
        raise InputError(
            f"{option} {source!r} names nothing. Give a table, or keywords between commas"
        )
    if constant := [name for name, numbers in series.items() if not np.ptp(numbers)]:
        warnings += (f"{', '.join(constant)} of {option} is the same in every frame",)
    return Fact(series, source, warnings)
