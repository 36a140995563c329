"""What a batch remembers of each job, in a hidden folder beside its product."""

import contextlib
import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from psfcli.errors import PsfcliError
from psfcli.io.atomic import lock, whole_file
from psfcli.io.provenance import InputFile
from psfcli.pipeline.outcome import Outcome, outputs
from psfcli.pipeline.replay import changes_since
from psfcli.settings.base import Settings
from psfcli.version import __version__


class Record:
    """A job claims its outputs first, so that a later run may replace whatever it left."""

    def __init__(self, settings: Settings, batch: str) -> None:
        self._batch = batch
        self._settings, self._outputs = settings, outputs(settings)
        name = hashlib.sha256(os.fsencode(self._outputs[0].name)).hexdigest()[:24]
        self._path = self._outputs[0].parent / ".psfcli" / f"{name}.json"
        self._wanted = {"version": __version__, "command": settings.command, **settings.recorded()}
        self._stored: dict[str, Any] = {}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Another run on the same folder waits here, and then finds the job done."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise PsfcliError(
                f"{self._outputs[0].parent}: cannot be written: {error.strerror}"
            ) from error
        try:
            lock(descriptor)
            with contextlib.suppress(OSError, ValueError, TypeError):
                self._stored = dict(json.loads(self._path.read_bytes()))
            yield
        finally:
            os.close(descriptor)

    def _signatures(self) -> list[list[int] | None]:
        found = [path.stat() if path.exists() else None for path in self._outputs]
        return [[status.st_size, status.st_mtime_ns] if status else None for status in found]

    def current(self) -> dict[str, Any] | None:
        """The finished job's notes, if its settings, inputs and outputs are as they were."""
        stored = self._stored
        if stored.get("settings") != self._wanted or stored.get("signatures") != self._signatures():
            return None
        inputs = [InputFile(Path(path), *rest) for path, *rest in stored["inputs"]]
        return None if changes_since(self._settings, inputs) else stored

    def foreign(self) -> list[Path]:
        """Outputs that exist, but that no batch file of this name made."""
        claimed = (
            self._stored.get("claimed", ()) if self._stored.get("batch") == self._batch else ()
        )
        return [p for p in self._outputs if os.path.lexists(p) and self._name(p) not in claimed]

    def _name(self, path: Path) -> str:
        return os.path.relpath(path, self._outputs[0].parent)

    def _write(self, **more: Any) -> None:
        claimed = sorted({*self._stored.get("claimed", ()), *map(self._name, self._outputs)})
        with whole_file(self._path, overwrite=True) as stream:
            stream.write(
                json.dumps({"batch": self._batch, "claimed": claimed, **more}, default=str).encode()
            )

    def claim(self) -> None:
        self._write()

    def complete(self, outcome: Outcome, **notes: Any) -> None:
        inputs = [dataclasses.astuple(file) for file in outcome.inputs]
        self._write(settings=self._wanted, signatures=self._signatures(), inputs=inputs, **notes)
