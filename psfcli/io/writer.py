"""Write FITS files in one pass, with checksums, from images that need not be in memory.

Astropy cannot stream an image and checksum it too, and takes longer to import than a small
reduction takes to run. Tests read every kind of product back with it, and with fitsverify.
"""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from psfcli.arrays import Array, pieces
from psfcli.io.fitsfile import BLOCK
from psfcli.io.header import CARD
from psfcli.runtime.memory import release

Card: TypeAlias = tuple[str, Any, str]

_PIECE_VALUES = 1 << 18
_BITPIX = {"f4": -32, "f8": -64, "i4": 32, "i8": 64}


@dataclass(frozen=True, eq=False)
class Image:
    """`parts` yields the values in order, in arrays of any size."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    parts: Callable[[], Iterable[Array]]
    cards: list[Card] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, array: Array, cards: Iterable[Card] = (), dtype: str = "f4") -> "Image":
        def parts() -> Iterator[Array]:
            flat = array.reshape(-1)
            for piece in pieces(len(flat), _PIECE_VALUES):
                yield flat[piece]
                release(array)

        return cls(name, array.shape, dtype, parts, list(cards))


@dataclass(frozen=True, eq=False)
class Columns:
    """A binary table of numbers and text."""

    name: str
    columns: Mapping[str, Any]
    units: Mapping[str, str] = field(default_factory=dict)


def printable(text: str) -> str:
    """Text as FITS allows it: anything but printable ASCII becomes a backslash escape."""
    spelt = text.translate(
        str.maketrans({"µ": "u", "±": "+-", "°": " deg", "λ": "lambda", "π": "pi", "Å": "Angstrom"})
    )
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in spelt)


def write_fits(stream: BinaryIO, primary: Image, extensions: Iterable[Image | Columns]) -> None:
    _write_hdu(
        stream,
        [("SIMPLE", True, ""), *_axes(primary), ("EXTEND", True, ""), *primary.cards],
        _bytes(primary),
    )
    for hdu in extensions:
        tail = [("PCOUNT", 0, ""), ("GCOUNT", 1, "")]
        if isinstance(hdu, Image):
            cards = [
                ("XTENSION", "IMAGE", ""),
                *_axes(hdu),
                *tail,
                ("EXTNAME", hdu.name, ""),
                *hdu.cards,
            ]
            _write_hdu(stream, cards, _bytes(hdu))
            continue
        rows, described = _rows(hdu)
        size = [
            ("BITPIX", 8, ""),
            ("NAXIS", 2, ""),
            ("NAXIS1", rows.itemsize, ""),
            ("NAXIS2", len(rows), ""),
        ]
        cards = [("XTENSION", "BINTABLE", ""), *size, *tail, *described, ("EXTNAME", hdu.name, "")]
        padded = rows.tobytes() + bytes(-rows.nbytes % 4)
        _write_hdu(stream, cards, [np.frombuffer(padded, np.uint8)])


def _axes(image: Image) -> list[Card]:
    lengths: list[Card] = [
        (f"NAXIS{n}", int(length), "") for n, length in enumerate(image.shape[::-1], 1)
    ]
    return [("BITPIX", _BITPIX[image.dtype], ""), ("NAXIS", len(image.shape), ""), *lengths]


def _bytes(image: Image) -> Iterator[Array]:
    written = 0
    for part in image.parts():
        written += part.size
        yield np.ascontiguousarray(part, f">{image.dtype}").reshape(-1).view(np.uint8)
    if written != math.prod(image.shape):
        raise ValueError(f"{image.name} has shape {image.shape}, but {written} values")


def _rows(table: Columns) -> tuple[Array, list[Card]]:
    arrays = {}
    described: list[Card] = [("TFIELDS", len(table.columns), "")]
    for number, (name, values) in enumerate(table.columns.items(), 1):
        array = np.asarray(values)
        if array.dtype.kind in "US":
            array = np.array([printable(text) for text in array.astype(str).tolist()], "S")
            form = f"{array.itemsize}A"
        else:
            kind, form = (">f8", "D") if array.dtype.kind == "f" else (">i8", "K")
            array = array.astype(kind)
        arrays[name] = array
        described += [(f"TTYPE{number}", name, ""), (f"TFORM{number}", form, "")]
        described += [(f"TUNIT{number}", table.units[name], "")] if name in table.units else []
    rows = np.empty(len(array), [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        rows[name] = array
    return rows, described


def _image_of(key: str, value: Any, comment: str) -> str:
    """A card in the standard's fixed format. Strings are cut to fit; commentary runs on."""
    if key in ("COMMENT", "HISTORY"):
        return "".join(f"{key:8}{line:72}" for line in textwrap.wrap(printable(value), 72))
    if isinstance(value, str):
        value = printable(value)[:68]
        while len(value) + value.count("'") > 68:
            value = value[:-1]
        text = "'{:8}'".format(value.replace("'", "''")).ljust(20)
    elif isinstance(value, bool | np.bool_):
        text = ("T" if value else "F").rjust(20)
    else:
        text = str(value).upper().rjust(20)
    return (f"{key:8}= {text}" + f" / {comment}" * bool(comment))[:CARD].ljust(CARD)


def _write_hdu(stream: BinaryIO, cards: list[Card], data: Iterable[Array]) -> None:
    text = "".join(_image_of(*card) for card in cards if card[1] is not None)

    def header(checksum: str, datasum: int) -> bytes:
        sums = _image_of("CHECKSUM", checksum, "HDU checksum") + _image_of(
            "DATASUM", str(datasum), "data checksum"
        )
        block = (text + sums + "END").encode("ascii")
        return block + b" " * (-len(block) % BLOCK)

    start, total = stream.tell(), 0
    stream.write(header("0" * 16, 0))
    for part in data:
        total += _word_sum(part)
        stream.write(part.data)
    stream.write(bytes(-stream.tell() % BLOCK))
    end, datasum = stream.tell(), _folded(total)
    whole = _folded(datasum + _word_sum(np.frombuffer(header("0" * 16, datasum), np.uint8)))
    stream.seek(start)
    stream.write(header(_encoded(whole ^ 0xFFFFFFFF), datasum))
    stream.seek(end)


def _word_sum(data: Array) -> int:
    return int(data.view(">u4").sum(dtype=np.uint64))


def _folded(total: int) -> int:
    """A sum as a 32-bit ones' complement number."""
    while total >> 32:
        total = (total & 0xFFFFFFFF) + (total >> 32)
    return total


def _encoded(value: int) -> str:
    """Sixteen letters and digits that add `value` to a header's sum (FITS standard, appendix J)."""
    codes = [0] * 16
    for place, byte in enumerate(value.to_bytes(4, "big")):
        four = [48 + byte // 4 + byte % 4, *[48 + byte // 4] * 3]
        for i in (0, 2):
            while not (chr(four[i]).isalnum() and chr(four[i + 1]).isalnum()):
                four[i], four[i + 1] = four[i] + 1, four[i + 1] - 1
        codes[place::4] = four
    return bytes(codes[-1:] + codes[:-1]).decode()
