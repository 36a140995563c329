"""The running notes of a survey: what was read, where values came from, what to warn of."""

from pathlib import Path
from typing import TypeVar

from psfcli.errors import InputError
from psfcli.io.instruments.generic import Purpose
from psfcli.io.quantities import (
    Fact,
)
from psfcli.io.sorting import sort_inputs
from psfcli.settings.base import flag_name, split_column
from psfcli.settings.commands import InputSettings

Value = TypeVar("Value")


class Findings:
    def __init__(self, settings: InputSettings) -> None:
        self.settings, self.sorted = settings, sort_inputs(settings)
        self.readers, self.first = self.sorted.science, self.sorted.science[0]
        self.origins: dict[str, str] = {}
        self.warnings = list(self.sorted.warnings)
        self.files = {reader.file.path: "science" for reader in self.readers}
        self.files |= {
            r.file.path: "reference"
            for r in self.sorted.references
            if r.file.path not in self.files
        }

    @property
    def paths(self) -> list[Path]:
        """The science frames' files, in order."""
        return list(dict.fromkeys(reader.file.path for reader in self.readers))

    def describe_frames(self, counts: list[int]) -> str:
        """For a message: how many frames there are, and in which files."""
        each = [
            f"{count} in {reader.file.path.name}" for reader, count in zip(self.readers, counts)
        ]
        shown = each if len(each) <= 4 else [*each[:2], "...", *each[-2:]]
        return f"{sum(counts)} frames ({', '.join(shown)})"

    def already_applied(self, option: str, keyword: str) -> bool:
        """Whether `inject` applied an option when it wrote these frames.

        Batch defaults give it again.
        """
        if applied := self.first.name == "psfcli" and self.first.header.flag(keyword):
            self.warnings.append(
                f"{self.first.file.path.name} already includes {option}; it was not applied again"
            )
        return applied

    def take(self, name: str, fact: Fact[Value]) -> Value:
        self.origins.setdefault(name, fact.origin)
        self.warnings += fact.warnings
        return fact.value

    def reading(self, source: str | Path, role: str) -> str | Path:
        self.files.setdefault(Path(split_column(str(source))[0]), role)
        return source

    def side_file(self, purpose: Purpose, essential: bool = True) -> Path | None:
        """The instrument's own side file, else the only one of its kind among the inputs."""
        if len(self.paths) == 1 and (own := self.first.companions().get(purpose)):
            return own
        found = self.sorted.side_files.get(purpose, [])
        if len(found) > 1 and essential:
            names = ", ".join(path.name for path in found[:6])
            raise InputError(
                f"any of {names} could hold the {purpose}. Choose with {flag_name(purpose)}"
            )
        return found[0] if len(found) == 1 else None
