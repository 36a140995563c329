"""Which plane of an HDU is which exposure and which channel."""

import math
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.io import limits
from psfcli.io.instruments.generic import Reader


@dataclass(frozen=True, eq=False)
class Part:
    """One HDU's share: plane numbers (time, wavelength) and stars (time, wavelength, 2)."""

    reader: Reader
    planes: Index
    centers: Array

    @property
    def shape(self) -> tuple[int, int]:
        ny, nx = self.reader.hdu.lengths[-2:]
        return ny, nx


def plane_count(reader: Reader) -> int:
    """How many planes the HDU has, if it is within the limits."""
    *leading, ny, nx = reader.hdu.lengths
    if len(leading) > 2:
        raise reader.file.fault(
            f"has shape {reader.hdu.shape}; frames come with at most time and wavelength axes"
        )
    if max(ny, nx) > limits.FRAME_SIDE or math.prod(leading) > limits.PLANES:
        raise reader.file.fault(
            f"shape {reader.hdu.shape} is over the limit of {limits.FRAME_SIDE} pixels a side or "
            f"{limits.PLANES} frames. Crop or split it"
        )
    return math.prod(leading)


def plane_grid(reader: Reader, channels: int | None, axes: str | None) -> Index:
    """Plane numbers (time, wavelength), given the number of wavelengths."""
    leading, planes = reader.hdu.lengths[:-2], np.arange(plane_count(reader))
    if len(leading) < 2:
        if (channels or 1) > 1 and len(planes) % (channels or 1):
            raise reader.ask(
                f"has {len(planes)} planes, but there are {channels} wavelengths",
                "--wavelengths that match",
            )
        return planes.reshape(-1, channels or 1)
    if channels is None:
        raise reader.ask(
            f"a cube of shape {reader.hdu.shape} has channels, but no wavelengths were found",
            "--wavelengths",
        )
    grids = {"time,wave": planes.reshape(leading), "wave,time": planes.reshape(leading).T}
    fitting = [order for order, grid in grids.items() if grid.shape[1] == channels]
    if not fitting or (axes and axes not in fitting):
        raise reader.ask(
            f"the {'wavelength axis' if axes else 'first two axes'} of shape {reader.hdu.shape} "
            "cannot hold "
            f"{channels} wavelengths",
            "--wavelengths that match" + ", or other --axes" * bool(axes),
        )
    order = axes or (fitting[0] if len(fitting) == 1 else reader.axes())
    if order is None:
        raise reader.ask(
            f"either axis of shape {reader.hdu.shape} could be time",
            "--axes time,wave or --axes wave,time",
        )
    return grids[order]


def distinct_channels(wavelengths: Array) -> Array:
    """One period of wavelengths that are listed plane by plane, as pyKLIP has them."""
    period = len(np.unique(wavelengths))
    repeats = (
        len(wavelengths) % period == 0
        and (wavelengths.reshape(-1, period) == wavelengths[:period]).all()
    )
    return wavelengths[:period] if repeats else wavelengths
