"""What every product records of how it was made, and how that is read back."""

import datetime
import hashlib
import importlib.metadata
import os
import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np
import yaml

from psfcli.arrays import Array
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.own import Own
from psfcli.io.writer import Card, Columns
from psfcli.settings.base import Settings
from psfcli.settings.commands import COMMANDS
from psfcli.version import __version__

FORMAT_VERSION = 1

_LIBRARIES = ("scipy", "astropy", "numba")
_UNESCAPED = "".join(map(chr, range(32, 127))).replace("%", "")
_SETTING_CARDS = {
    "mode": ("MODE", "where references come from"),
    "inner": ("INNER", "[px] least radius"),
    "outer": ("OUTER", "[px] radius that the zones end at"),
    "annuli": ("ANNULI", "number of annuli"),
    "sectors": ("SECTORS", "sectors in each annulus"),
    "movement": ("MOVEMENT", "[px] least movement in a reference"),
    "exclusion_angle": ("EXCLANG", "[deg] least rotation of a reference"),
    "max_refs": ("MAXREFS", "most references of a target"),
    "components": ("NCOMP", "component counts, along axis 3"),
    "inverse": ("INVERSE", "how the covariance is inverted"),
    "tolerance": ("TOLERANC", "ridge or cut-off / largest eigenvalue"),
    "optimization_margin": ("MARGIN", "[px] reach of the fit past a zone"),
    "form": ("FORM", "whether frames lose their mean"),
    "highpass": ("HIGHPASS", "[px] FWHM of the blur taken off"),
    "combine": ("COMBINE", "combination over time"),
    "solver": ("SOLVER", "fast path (auto) or direct"),
    "patch_radius": ("PATCHRAD", "[FWHM] patch radii"),
    "threshold": ("THRESH", "least S/N of a candidate"),
    "kind": ("KIND", "covariance between frames or pixels"),
    "factor": ("FACTOR", "what the FACTOR extension holds"),
    "fwhm": ("FWHM", "[px] at the shortest wavelength"),
    "pixel_scale": ("PIXSCALE", "[mas] per pixel"),
    "seed": ("SEED", "of the random numbers"),
}


@dataclass(frozen=True)
class InputFile:
    path: Path
    role: str
    size: int
    sha256: str

    @classmethod
    def of(cls, path: Path, role: str) -> "InputFile":
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
            return cls(path, role, stream.tell(), digest)


def path_text(path: Path | str) -> str:
    """Any path in the printable ASCII that FITS allows: other bytes, and %, become %XX."""
    return re.sub(" $", "%20", quote(os.fsencode(path), _UNESCAPED))


def inputs_table(name: str, files: list[InputFile]) -> Columns:
    return Columns(
        name,
        {
            "FILE": np.array([path_text(file.path) for file in files], str),
            "ROLE": np.array([file.role for file in files], str),
            "SIZE": np.array([file.size for file in files], int),
            "SHA256": np.array([file.sha256 for file in files], str),
        },
        {"SIZE": "byte"},
    )


def config_text(settings: Settings, name: str | None = None) -> str:
    """The settings as a batch file of one job. Escapes keep it ASCII."""
    job = {"name": name or settings.command, "command": settings.command, **settings.recorded()}
    return yaml.safe_dump({"jobs": [job]}, sort_keys=False, default_flow_style=None, width=100)


def provenance_cards(settings: Settings, warnings: list[str]) -> list[Card]:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    cards: list[Card] = [
        ("PSFCLI", __version__, "version of psfcli that wrote this file"),
        ("FORMATV", FORMAT_VERSION, "format version of psfcli products"),
        ("COMMAND", settings.command, "psfcli command; CONFIG has all its settings"),
        ("DATE", now, "[UTC] when this file was written"),
        ("PYTHON", platform.python_version(), "Python version"),
        ("NUMPY", np.__version__, "NumPy version"),
        *(
            (name.upper(), importlib.metadata.version(name), f"{name} version")
            for name in _LIBRARIES
        ),
    ]
    for key, value in settings.recorded().items():
        if key in _SETTING_CARDS:
            keyword, comment = _SETTING_CARDS[key]
            cards.append(
                (keyword, ",".join(map(str, value)) if isinstance(value, list) else value, comment)
            )
    return cards + [("HISTORY", f"Warning: {warning}", "") for warning in warnings]


def provenance_tables(
    settings: Settings, files: list[InputFile], warnings: list[str]
) -> list[Columns]:
    tables = [
        inputs_table("INPUTS", files),
        Columns("CONFIG", {"YAML": config_text(settings).splitlines()}),
    ]
    return tables + [Columns("WARNINGS", {"WARNING": warnings})] * bool(warnings)


class Product(FitsFile):
    """A file that psfcli wrote, in a format version that this release knows."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if not Own.recognises(self):
            raise self.fault("is not a psfcli product. Give the output of a psfcli command")
        self.command = self.header.text("COMMAND")
        version = self.header.number("FORMATV")
        if version is None or version > FORMAT_VERSION or self.command not in COMMANDS:
            raise self.fault(
                f"has format version {self.header.text('FORMATV') or 'none'}, and this psfcli "
                f"reads up to {FORMAT_VERSION}. Upgrade psfcli"
            )

    def image(self, name: str, most_bytes: int = 1 << 36) -> Array:
        hdu = self.named(name)
        if hdu is None or hdu.kind != "image":
            raise self.fault(f"lacks its {name} image. Make the product again")
        return self.array(hdu, most_bytes)

    def columns(self, name: str, *needed: str) -> Mapping[str, Array]:
        hdu = self.named(name)
        table = (
            self.table(hdu)
            if hdu and hdu.shape[:1] != (0,)
            else dict.fromkeys(needed, (np.empty(0), ""))
        )
        if hdu is None or not set(needed) <= set(table):
            raise self.fault(f"lacks its {name} table. Make the product again")
        return {key: v.astype(str) if v.dtype.kind == "S" else v for key, (v, _) in table.items()}

    def inputs(self, name: str = "INPUTS") -> list[InputFile]:
        keys = "FILE", "ROLE", "SIZE", "SHA256"
        table = self.columns(name, *keys)
        return [
            InputFile(
                Path(os.fsdecode(unquote_to_bytes(str(path)))), str(role), int(size), str(digest)
            )
            for path, role, size, digest in zip(*(table[key] for key in keys))
        ]

    def settings(self) -> Settings:
        try:
            job: dict[str, Any] = yaml.safe_load("\n".join(self.columns("CONFIG", "YAML")["YAML"]))[
                "jobs"
            ][0]
            return COMMANDS[self.command](
                **{k: v for k, v in job.items() if k not in ("name", "command")}
            )
        except (yaml.YAMLError, TypeError, LookupError, AttributeError) as error:
            raise self.fault(
                f"its CONFIG cannot be read ({error}). Upgrade psfcli, or make it again"
            ) from error


def changed_inputs(recorded: list[InputFile]) -> list[str]:
    """A phrase for each file that is lost or has other content."""
    changed = []
    for file in recorded:
        try:
            if file.path.stat().st_size != file.size or InputFile.of(file.path, file.role) != file:
                changed.append(f"{file.path} has changed")
        except OSError as error:
            changed.append(f"{file.path} cannot be read ({error.strerror})")
    return changed
