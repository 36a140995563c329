"""Files that psfcli wrote. Those of `simulate`, `prepare` and `inject` are complete sequences."""

import contextlib
import functools
import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import yaml

from psfcli.arrays import Array
from psfcli.formats.fitsfile import FitsFile, Hdu
from psfcli.inputs.facts import Fact
from psfcli.inputs.instruments import reader_named
from psfcli.inputs.instruments.generic import Purpose, Reader
from psfcli.inputs.instruments.record import Occulter
from psfcli.inputs.units import degrees
from psfcli.preparation.frames import ROUGH_FWHM
from psfcli.settings.instruments import INSTRUMENTS

SIMULATED = "simulated star"  # the OBJECT of `simulate`, which later products inherit
# Settings that change the frames or their angles for good.
_SPENT = ("drop_frames", "channels", "bin", "center", "centers", "angle_offset", "negate_angles")


class OwnProduct(Reader):
    """The primary HDU holds the frames, and extensions all that side files would."""

    name = "psfcli"

    @classmethod
    def recognises(cls, file: FitsFile) -> bool:
        primary = file.hdus[0].header  # a copy of the cards in an extension makes no product
        return "PSFCLI" in primary and "COMMAND" in primary

    @classmethod
    def frame_hdus(cls, file: FitsFile) -> list[Hdu]:
        return [hdu for hdu in file.hdus[:1] if hdu.has_planes]

    def side_files(self) -> dict[Purpose, Path]:
        return {"psf": self.file.path} if self.file.named("PSF") else {}

    @property
    def is_prepared(self) -> bool:
        """Whether the frames have been through `prepare`."""
        return self.header.flag("PREPARED")

    @property
    def is_simulated(self) -> bool:
        """If so, its north and its pixel scale are exact."""
        return self.target() == SIMULATED

    def setting(self, key: str) -> Any:
        """Of the command that made it; None if that is not on record."""
        return self._settings.get(key)

    @functools.cached_property
    def _settings(self) -> dict[str, Any]:
        try:
            return dict(yaml.safe_load(recorded_config(self.file))["jobs"][0])
        except (LookupError, TypeError, ValueError, RecursionError, yaml.YAMLError):
            return {}

    def spent_settings(self) -> list[list[Any]]:
        """Each name and value that its frames have been through, here or in an earlier product."""
        own = [[key, self.setting(key)] for key in _SPENT]
        spent = [[key, value] for key, value in own if value and [key, value] != ["bin", 1]]
        with contextlib.suppress(ValueError, TypeError):
            spent += json.loads(self.header.text("EARLIER"))
        return spent

    def star_flux(self) -> float | None:
        """How many times brighter than its own PSF the star is in its frames, if that is known."""
        return 1.0 if self.header.text("COMMAND") == "simulate" else self.header.number("STARFLUX")

    def mask(self) -> str:
        return self.header.text("CORONMSK")

    def occulter(self) -> Occulter | None:
        """By the record of the instrument that took the frames."""
        origin = self.header.text("READER")
        return reader_named(origin).record.occulter(self.mask()) if origin in INSTRUMENTS else None

    def attenuators(self) -> list[str]:
        return [each for each in self.header.text("ATTENUAT").split("; ") if each]

    def center(self, channels: int) -> Fact[Array] | None:
        stated = super().center(channels)
        if stated and self.header.flag("UNSURE"):
            return stated.warning(
                f"prepare was unsure where the star is in {self.file.path.name}; check its --plot"
            )
        return stated

    def mirrored(self) -> Fact[bool]:
        return Fact(self.header.flag("MIRRORED"), "keyword MIRRORED")

    def axes(self) -> str | None:
        return "time,wave"

    def angles(self, count: int) -> Fact[Array]:
        # Asking for every name would also read the tables TRUTH and FRAMES.
        if column := self.column(("parang",)):
            return degrees(column, "PARANG in the file")
        return super().angles(count)

    def wavelengths(self, unit: str | None) -> Fact[Array] | None:
        return super().wavelengths("um")

    def fwhm(self) -> Fact[float] | None:
        width = self.header.number("FWHM")
        if not width:
            return None
        fact = Fact(width, "keyword FWHM")
        if self.header.flag("ROUGHFW"):
            return fact.warning(ROUGH_FWHM.format(width))
        return fact


def made_by(file: FitsFile) -> str:
    """The psfcli command that wrote a file, if one did."""
    return file.header.text("COMMAND") if OwnProduct.recognises(file) else ""


def recorded_config(product: FitsFile) -> str:
    """The YAML of its settings."""
    return "\n".join(_texts(product, "CONFIG", "YAML"))


def recorded_roles(product: FitsFile) -> set[str]:
    """Those of the files that it was made from."""
    return set(_texts(product, "INPUTS", "ROLE"))


def recorded_science(product: FitsFile) -> set[str]:
    """The paths and the hashes of the science files that it was made from."""
    rows = zip(*(_texts(product, "INPUTS", name) for name in ("ROLE", "FILE", "SHA256")))
    science = [(unquote(path), digest) for role, path, digest in rows if role == "science"]
    return {os.path.realpath(path) for path, _ in science} | {digest for _, digest in science}


def recorded_warnings(product: FitsFile) -> list[str]:
    """Those of the run that made it."""
    return _texts(product, "WARNINGS", "WARNING")


def _texts(product: FitsFile, table: str, name: str) -> list[str]:
    hdu = product.named(table)
    column = product.table(hdu).get(name) if hdu and hdu.kind == "table" else None
    return column.values.astype(str).tolist() if column else []
