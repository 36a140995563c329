"""The layout of a FITS file, checked before any data are read, and its pixels in pieces.

Astropy decodes tables and compressed tiles. The walk from HDU to HDU is done here, so
that a damaged or oversized file is refused at once, and large cubes stream without being mapped.
"""

import contextlib
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any, Literal

import numpy as np

from psfcli.arrays import Array, pieces
from psfcli.errors import InputError
from psfcli.io import limits
from psfcli.io.header import CARD, Header
from psfcli.runtime.memory import spell_size

BLOCK = 2880
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_PIECE_VALUES = 1 << 20
_MOST_COMPRESSION = 1040  # deflate cannot do better
_BLANKED = bytes(byte if 32 <= byte < 127 else 32 if byte < 32 else 63 for byte in range(256))


@dataclass(frozen=True, eq=False)
class Hdu:
    """For a tile-compressed image, `shape` and `bitpix` are the image's."""

    index: int
    header: Header
    kind: Literal["image", "tiles", "table", "empty"]
    shape: tuple[int, ...]
    bitpix: int
    offset: int

    @property
    def name(self) -> str:
        return self.header.text("EXTNAME").upper() or ("" if self.index else "PRIMARY")

    @property
    def lengths(self) -> tuple[int, ...]:
        """The shape without its length-1 axes."""
        return tuple(length for length in self.shape if length > 1)

    @property
    def holds_frames(self) -> bool:
        return (
            self.kind in ("image", "tiles")
            and len(self.lengths) >= 2
            and min(self.lengths[-2:]) > 3
        )


class FitsFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.hdus: list[Hdu] = []
        self._remembered: dict[Hashable, Any] = {}
        with self.open() as stream:
            size = path.stat().st_size
            while self._read_hdu(stream, size):
                pass

    @property
    def header(self) -> Header:
        return self.hdus[0].header

    def named(self, *names: str) -> Hdu | None:
        return next((hdu for name in names for hdu in self.hdus if hdu.name == name), None)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """`make()`, remembered: each of a file's many extensions may ask the same question."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    @contextlib.contextmanager
    def open(self) -> Iterator[BufferedIOBase]:
        if self.path.exists() and not self.path.is_file():
            raise self.fault("not a regular file; give the path of a FITS file")
        try:
            with self.path.open("rb") as stream:
                yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.fault(f"truncated or damaged gzip data ({error}); copy it again") from error
        except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
            raise self.fault(f"{error.strerror}; check the path") from error

    def _read_hdu(self, stream: BufferedIOBase, file_size: int) -> bool:
        text = self._read_header(stream)
        if text is None:
            return False
        header, offset = Header(text), stream.tell()
        bitpix, shape = self._dimensions(header, "")
        extension = header.text("XTENSION").upper()
        heap = self._integer(header, "PCOUNT") if extension and "PCOUNT" in header else 0
        size = abs(bitpix) // 8 * (math.prod(shape) + heap) if shape else 0
        zipped = isinstance(stream, gzip.GzipFile)
        complete = offset + size <= file_size * (_MOST_COMPRESSION if zipped else 1)
        if complete and size and zipped:
            stream.seek(offset + size - 1)
            complete = bool(stream.read(1))
        if size and not complete:
            raise self.fault(
                f"truncated: the header of HDU {len(self.hdus)} promises {spell_size(size)} of "
                "data, more than the file holds. Copy or download it again"
            )
        kind: Any = "empty" if not size else "image" if extension in ("", "IMAGE") else "table"
        if kind == "table" and header.flag("ZIMAGE"):
            kind, rows, (bitpix, shape) = "tiles", shape[0], self._dimensions(header, "Z")
            self._check_tiles(header, shape, rows)
        if len(self.hdus) >= limits.HDUS:
            raise self.fault(f"over the limit of {limits.HDUS} HDUs; split the file")
        self.hdus.append(Hdu(len(self.hdus), header, kind, shape, bitpix, offset))
        stream.seek(offset + -(-size // BLOCK) * BLOCK)
        return True

    def _read_header(self, stream: BufferedIOBase) -> str | None:
        blocks = [stream.read(BLOCK)]
        if not self.hdus and not re.match(rb"SIMPLE *=", blocks[0]):
            raise self.fault("not a FITS file (it does not begin with SIMPLE); check the path")
        if self.hdus and not (blocks[0] and b"XTENSION".startswith(blocks[0][:8])):
            return None
        while len(blocks) * (BLOCK // CARD) <= limits.HEADER_CARDS:
            block = blocks[-1].translate(_BLANKED)
            keys = [block[start : start + 8] for start in range(0, len(block), CARD)]
            if b"END     " in keys:
                earlier = b"".join(blocks[:-1]).translate(_BLANKED)
                return (earlier + block[: keys.index(b"END     ") * CARD]).decode()
            if len(block) < BLOCK:
                raise self.fault("truncated inside a header. Copy or download it again")
            if len(blocks) > 1 and sum(a != b for a, b in zip(block, blocks[-1])) > BLOCK // 4:
                stream.seek(
                    stream.tell() - BLOCK
                )  # no END card, as in some NIRC2 files: data begin
                return b"".join(blocks[:-1]).translate(_BLANKED).decode()
            blocks.append(stream.read(BLOCK))
        raise self.fault(f"a header is over the limit of {limits.HEADER_CARDS} cards")

    def _integer(self, header: Header, key: str, least: int = 0, most: int = 2**62) -> int:
        value = header.number(key)
        if value is None or not value.is_integer() or not least <= value <= most:
            found = header.text(key) or "missing"
            raise self.fault(
                f"damaged header in HDU {len(self.hdus)}: {key} is {found}. Rewrite the file"
            )
        return int(value)

    def _dimensions(self, header: Header, prefix: str) -> tuple[int, tuple[int, ...]]:
        bitpix = self._integer(header, f"{prefix}BITPIX", -64, 64)
        if bitpix not in _DTYPES:
            raise self.fault(f"damaged header: {prefix}BITPIX is {bitpix}. Rewrite the file")
        axes = range(self._integer(header, f"{prefix}NAXIS", 0, 9), 0, -1)
        return bitpix, tuple(self._integer(header, f"{prefix}NAXIS{axis}") for axis in axes)

    def _check_tiles(self, header: Header, shape: tuple[int, ...], rows: int) -> None:
        tiles = 1
        for axis, length in enumerate(reversed(shape), 1):
            side = max(length, 1) if axis == 1 else 1
            side = self._integer(header, f"ZTILE{axis}", 1) if f"ZTILE{axis}" in header else side
            tiles *= -(-length // side)
        if tiles != rows:
            raise self.fault(
                f"damaged: the header promises {tiles} compressed tiles, not the {rows} there are"
            )

    def planes(self, hdu: Hdu, stream: BufferedIOBase | None = None) -> Iterator[Array]:
        """An image's planes in consecutive pieces (n, y, x): scaled, with NaN for BLANK."""
        ny, nx = hdu.lengths[-2:]
        for values in self._pieces(hdu, ny * nx, stream):
            yield values.reshape(-1, ny, nx)

    def array(self, hdu: Hdu, most_bytes: int = limits.TABLE_BYTES) -> Array:
        """A whole image, as float64."""
        if 8 * math.prod(hdu.shape) > most_bytes:
            raise self.fault(
                f"HDU {hdu.index} is over the limit of {spell_size(most_bytes)} for its use"
            )
        result, done = np.empty(math.prod(hdu.shape)), 0
        for values in self._pieces(hdu, 1, None):
            result[done : done + len(values)] = values
            done += len(values)
        return result.reshape(hdu.shape)

    def _pieces(self, hdu: Hdu, unit: int, stream: BufferedIOBase | None) -> Iterator[Array]:
        if hdu.kind == "tiles":
            with self._astropy(hdu, do_not_scale_image_data=True) as opened:
                step = _PIECE_VALUES * hdu.shape[0] // math.prod(hdu.shape)
                whole = math.prod(hdu.shape[1:]) % unit != 0
                for rows in pieces(hdu.shape[0], hdu.shape[0] if whole else step):
                    yield _physical(np.ravel(opened.section[rows]), hdu.header)
            return
        with contextlib.nullcontext(stream) if stream else self.open() as source:
            source.seek(hdu.offset)
            for part in pieces(math.prod(hdu.shape) // unit, _PIECE_VALUES // unit):
                raw = np.empty((part.stop - part.start) * unit, _DTYPES[hdu.bitpix])
                if source.readinto(raw.view(np.uint8).data) != raw.nbytes:
                    raise self.fault("truncated while it was being read; try again")
                yield _physical(raw, hdu.header)

    def table(self, hdu: Hdu) -> dict[str, tuple[Array, str]]:
        """A table's columns and their units, by name."""
        if (
            math.prod(hdu.shape) > 16 * limits.TABLE_BYTES
            or (hdu.header.number("TFIELDS") or 0) > 999
        ):
            raise self.fault(f"the table in HDU {hdu.index} is over the size limit")
        with self._astropy(hdu) as opened:
            return {c.name: (np.array(opened.data[c.name]), c.unit or "") for c in opened.columns}

    @contextlib.contextmanager
    def _astropy(self, hdu: Hdu, **options: Any) -> Iterator[Any]:
        from astropy.io import fits

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with (
                    self.path.open("rb") as stream,
                    fits.open(stream, memmap=False, **options) as opened,
                ):
                    yield opened[hdu.index]
        except Exception as error:  # Astropy reports damage with errors of many types
            raise self.fault(
                f"cannot decode HDU {hdu.index} ({error}); copy or rewrite it"
            ) from error


def _physical(raw: Array, header: Header) -> Array:
    scale, zero, blank = (header.number(key) for key in ("BSCALE", "BZERO", "BLANK"))
    if raw.dtype.kind == "f" and scale in (None, 1) and not zero:
        return raw.astype(raw.dtype.newbyteorder("="))
    with np.errstate(all="ignore"):
        values = raw.astype(np.float64) * (1 if scale is None else scale) + (zero or 0)
    if raw.dtype.kind != "f" and blank is not None:
        values[raw == blank] = np.nan
    return values


def looks_like_fits(path: Path) -> bool:
    """By its name, or else its first bytes."""
    if re.search(r"\.(fits?|fts|fz)(\.gz)?$", path.name, re.IGNORECASE):
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(9) == b"SIMPLE  ="
    except OSError:
        return False
