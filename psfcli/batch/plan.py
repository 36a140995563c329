"""From a batch file to a checked list of jobs."""

import dataclasses
import itertools
import math
import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psfcli.batch.document import Section, read_document
from psfcli.errors import InputError
from psfcli.io import limits
from psfcli.io.sorting import matches
from psfcli.pipeline.outcome import outputs
from psfcli.pipeline.run import prepared
from psfcli.settings.base import Settings, flag_name, nearest
from psfcli.settings.commands import COMMANDS, CovSettings, InputSettings, ProductSettings

_JOB_KEYS = ("name", "command", "sweep", "for_each")
_ALL_OPTIONS = {key: kind for kind in COMMANDS.values() for key in kind.options()}


@dataclass(frozen=True)
class Job:
    """`needs` names the earlier jobs whose products this one reads.

    A sweep's jobs share a `family`; `batch` is the name of their file.
    """

    name: str
    settings: Settings
    needs: tuple[str, ...]
    family: int
    batch: str


@dataclass(frozen=True)
class Batch:
    jobs: list[Job]
    summary: Path


def plan_batch(path: Path, output_dir: str | None = None, **overrides: Any) -> Batch:
    """Check the whole file. `overrides` are settings, such as `memory`, that every job gets."""
    top = read_document(path)
    if not isinstance(top, Section):
        raise InputError(
            f"{path}: a batch file is a mapping with the key jobs. See the examples in configs/"
        )
    _check_keys(top, ("output_dir", "defaults", "jobs"))
    return _Planner(top, output_dir, overrides).batch()


def _check_keys(section: Section, valid: Collection[str], where: str = "") -> None:
    for key in section:
        if key not in valid:
            raise section.fault(
                key, f"unknown key {key!r}{where}. The nearest valid one is {nearest(key, valid)!r}"
            )


def _section(parent: Section, key: str) -> Section:
    value = parent.get(key)
    if value is not None and not isinstance(value, Section):
        raise parent.fault(key, f"{key} must be a mapping of settings, such as {{movement: 2}}")
    return value or Section(parent.path, parent.line)


def _word(section: Section, key: str, default: str | None = None) -> str:
    value = section.get(key) or default
    if not isinstance(value, str) or "\0" in value:
        raise section.fault(key, f"{key} needs one word or path")
    return value


def _label(value: Any) -> str:
    """A swept value as part of a file name."""
    if isinstance(value, list):
        return "+".join(map(_label, value))
    stem = re.sub(r"\.(fits?|csv|txt)(\.gz)?$", "", os.path.basename(str(value).rstrip("/")))
    return re.sub(r"[^\w.+-]+", "+", stem)


class _Planner:
    def __init__(self, top: Section, output_dir: str | None, overrides: dict[str, Any]) -> None:
        self._top, self._overrides, self._base = top, overrides, top.path.absolute().parent
        self._declared = self._path(_word(top, "output_dir", "."))
        self._folder = Path(os.path.abspath(output_dir)) if output_dir else self._declared
        self._summary = self._folder / f"{top.path.stem}_summary.csv"
        self._defaults = _section(top, "defaults")
        self._jobs: dict[str, Job] = {}
        self._writers = {self._summary: "the closing table", top.path.absolute(): "the batch file"}
        self._readers: dict[Path, str] = {}
        self._products: dict[str, list[Job]] = {}  # by job name and by path

    def _path(self, text: str) -> Path:
        return Path(os.path.abspath(self._base / os.path.expanduser(text)))

    def batch(self) -> Batch:
        _check_keys(self._defaults, [*_ALL_OPTIONS, "command"])
        for key in self._defaults.keys() - {"command"}:
            self._parsed(_ALL_OPTIONS[key], self._defaults, key, self._defaults[key])
        entries = self._top.get("jobs")
        entries = [entries] if isinstance(entries, Section) else entries
        if (
            not isinstance(entries, list)
            or not entries
            or not all(isinstance(e, Section) for e in entries)
        ):
            raise self._top.fault(
                "jobs", "jobs must be a list of mappings, each with a name and a command"
            )
        for entry in entries:
            self._add_entry(entry)
        return Batch(list(self._jobs.values()), self._summary)

    def _parsed(self, kind: type[Settings], section: Section, key: str, value: Any) -> Any:
        if key == "plot" and str(value).lower() in ("true", "yes", "false", "no"):
            return str(value).lower() in ("true", "yes") or None
        try:
            return kind.parse(key, value)
        except InputError as error:
            raise section.fault(key, str(error).replace(flag_name(key), key, 1)) from None

    def _add_entry(self, entry: Section) -> None:
        source = entry if "command" in entry or "command" not in self._defaults else self._defaults
        if "command" not in source:
            _check_keys(entry, [*_JOB_KEYS, *_ALL_OPTIONS])
        command = _word(source, "command")
        if command not in COMMANDS:
            raise source.fault(
                "command",
                f"unknown command {command!r}. The nearest valid one is "
                f"{nearest(command, COMMANDS)!r}",
            )
        kind, sweep = COMMANDS[command], _section(entry, "sweep")
        if issubclass(kind, ProductSettings) and "inputs" in entry and "product" not in entry:
            value, entry.lines["product"] = entry.pop("inputs"), entry.lines["inputs"]
            entry["product"] = value[0] if isinstance(value, list) and len(value) == 1 else value
        _check_keys(entry, [*_JOB_KEYS, *kind.options()], f" for {command}")
        _check_keys(
            sweep,
            [key for key, option in kind.options().items() if not option.local],
            f" to sweep in {command}",
        )
        name = _word(entry, "name", command)
        if not re.fullmatch(r"[^/\\.\x00-\x1f][^/\\\x00-\x1f]{0,149}", name):
            raise entry.fault(
                "name",
                f"{name!r} cannot name a file. Leave out slashes and a leading dot; output_dir "
                "sets the folder",
            )
        if name in self._products:
            raise entry.fault(
                "name", f"duplicate output: an earlier job is also named {name!r}. Rename one"
            )

        values = {
            key: self._parsed(kind, section, key, value)
            for section in (self._defaults, entry)
            for key, value in section.items()
            if key in kind.options()
        }
        made: list[Job] = []
        for label, target in self._targets(entry, kind, values):
            family = len(self._jobs)
            for suffix, point in self._points(kind, sweep):
                made.append(
                    self._add_job(
                        entry, kind, name, label + suffix, values | target | point, family
                    )
                )
        self._products[name] = made

    def _targets(
        self, entry: Section, kind: type[Settings], values: dict[str, Any]
    ) -> list[tuple[str, dict[str, Any]]]:
        """One for each match of `for_each`, or each product of the sweep in `product`."""
        key = "product" if issubclass(kind, ProductSettings) else "inputs"
        if "for_each" in entry:
            if key in entry or key not in kind.options():
                raise entry.fault(
                    "for_each",
                    f"for_each supplies each job's {key}; it does not go with this job's other "
                    "keys",
                )
            if not (found := matches(self._path(_word(entry, "for_each")))):
                raise entry.fault(
                    "for_each",
                    f"nothing matches {entry['for_each']!r}. Paths are relative to this file",
                )
            return [(f"_{_label(path)}", {key: kind.parse(key, path)}) for path in found]
        earlier = self._products.get(values.get("product") or "", [])
        if len(earlier) > 1:
            return [
                (job.name.removeprefix(values["product"]), {"product": job.settings.output})
                for job in earlier
            ]
        return [("", {})]

    def _points(self, kind: type[Settings], sweep: Section) -> Iterator[tuple[str, dict[str, Any]]]:
        axes = {key: value if isinstance(value, list) else [value] for key, value in sweep.items()}
        if not 0 < (size := math.prod(map(len, axes.values()))) <= limits.JOBS:
            raise sweep.fault(
                None,
                f"the sweep has {size} points; it needs 1 to {limits.JOBS}, the limit. Change "
                "its lists",
            )
        for point in itertools.product(*axes.values()):
            suffix = "".join(f"_{key}-{_label(value)}" for key, value in zip(axes, point))
            yield (
                suffix,
                {key: self._parsed(kind, sweep, key, value) for key, value in zip(axes, point)},
            )

    def _add_job(
        self,
        entry: Section,
        kind: type[Settings],
        stem: str,
        suffix: str,
        values: dict[str, Any],
        family: int,
    ) -> Job:
        name = stem + suffix
        needs: list[str] = []
        if len(self._jobs) >= limits.JOBS:
            raise entry.fault(None, f"the batch is over the limit of {limits.JOBS} jobs. Split it")
        output = self._folder / f"{name}.{'csv' if kind.command == 'contrast' else 'fits'}"
        for key in ("output", "plot"):
            if isinstance(values.get(key), str):
                given = self._path(values[key])
                values[key] = given.with_name(given.stem + suffix + given.suffix)
        values["output"] = values.get("output") or output
        values["plot"] = (
            values["output"].with_suffix(".png")
            if values.get("plot") is True
            else values.get("plot")
        )
        for key, option in kind.options().items():
            if option.kind.path and not option.local and values.get(key):
                texts = values[key] if option.kind.repeated else [values[key]]
                paths = [path for text in texts for path in self._sources(entry, text, name, needs)]
                values[key] = paths if option.kind.repeated or len(paths) > 1 else paths[0]
        try:
            settings = prepared(
                dataclasses.replace(kind(**values), **self._overrides).anchored(self._base)
            )
            written = outputs(settings)
        except InputError as error:
            raise entry.fault(None, f"job {name}: {error}") from None
        if isinstance(settings, InputSettings) and not (
            settings.inputs or (isinstance(settings, CovSettings) and settings.add)
        ):
            raise entry.fault(None, f"job {name} has no inputs. Give inputs: [FILE]")
        for path in written:
            if path in self._writers or name in self._jobs:
                raise entry.fault(
                    "name",
                    f"duplicate output: {path.name} of job {name} is also "
                    f"{self._writers.get(path, 'taken')}. Rename one",
                )
            if path in self._readers:
                raise entry.fault(
                    "name",
                    f"job {name} would write {path.name}, which job {self._readers[path]} "
                    "reads. Put this job first, or rename it",
                )
            self._writers[path] = f"written by job {name}"
        job = self._jobs[name] = Job(
            name, settings, tuple(dict.fromkeys(needs)), family, self._top.path.name
        )
        for alias in (
            name,
            written[0],
            self._declared / written[0].name if written[0] == output else written[0],
        ):
            self._products[str(alias)] = [job]
        return job

    def _sources(self, entry: Section, text: str, reader: str, needs: list[str]) -> list[str]:
        """The path or paths that a value stands for, which may be earlier jobs' products."""
        path = self._path(text)
        earlier = self._products.get(str(path)) or self._products.get(text)
        if earlier and str(path) not in self._products and os.path.exists(path):
            raise entry.fault(
                None,
                f"{text!r} is both an earlier job and a path. Write ./{text} for the path, or "
                "rename the job",
            )
        if not earlier:
            self._readers.setdefault(path, reader)
            return [text]
        needs += [job.name for job in earlier]
        return [str(job.settings.output) for job in earlier]
