"""Values that the frames' own files hold for each exposure."""

from pathlib import Path

import numpy as np

from psfcli.arrays import Array
from psfcli.io.instruments.generic import Reader
from psfcli.io.text import Column


def keyword_values(readers: list[Reader], key: str, option: str) -> list[Column]:
    """For each HDU, a keyword's value, or the vector or table column of that name in its file."""
    found = []
    for reader in readers:
        value = reader.header.number(key)
        column = reader.column((key,)) if value is None else Column(key, "", np.array([value]))
        if column is None:
            raise reader.file.fault(
                f"{option} {key}: no such file, and no number or column {key} in here. Check "
                "the name"
            )
        found.append(column)
    return found


def per_exposure(readers: list[Reader], values: list[Array], counts: list[int], what: str) -> Array:
    """Joins the HDUs' values: each has one, or one for every exposure of its file."""
    in_file: dict[Path, int] = {}
    for reader, count in zip(readers, counts):
        in_file[reader.file.path] = in_file.get(reader.file.path, 0) + count
    done, joined = dict.fromkeys(in_file, 0), []
    for reader, own, count in zip(readers, values, counts):
        path = reader.file.path
        if len(own) not in (1, in_file[path]):
            raise reader.file.fault(
                f"holds {len(own)} {what} for {in_file[path]} frames. Give a table that matches"
            )
        joined.append(np.resize(own, count) if len(own) == 1 else own[done[path] :][:count])
        done[path] += count
    return np.concatenate(joined)
