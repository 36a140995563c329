"""Read a command's inputs; within a sweep, only once."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from psfcli.arrays import Array
from psfcli.covariance.regions import RegionCache
from psfcli.geometry.filters import highpass
from psfcli.io.loading import load_observation, vet_frames
from psfcli.io.provenance import InputFile
from psfcli.io.quantities import read_spectrum
from psfcli.io.sequence import Sequence
from psfcli.io.survey import survey
from psfcli.observation import Observation
from psfcli.pipeline.outcome import protect_inputs
from psfcli.runtime.context import Context
from psfcli.runtime.memory import Workspace, release, row_pieces
from psfcli.settings.base import Settings, split_column
from psfcli.settings.commands import InputSettings

Inputs = TypeVar("Inputs", bound=InputSettings)

_CACHE_SHARE = 0.15  # of the memory budget


@dataclass(frozen=True, eq=False)
class Loaded:
    sequence: Sequence
    observation: Observation
    files: list[InputFile]

    def record(self, settings: Inputs) -> Inputs:
        """Settings that also state the pixel scale, wherever it came from."""
        return dataclasses.replace(settings, pixel_scale=self.sequence.pixel_scale)


def reading_key(settings: Settings) -> tuple[object, ...] | None:
    """Equal for settings that read the same frames in the same way."""
    if not isinstance(settings, InputSettings):
        return None
    return tuple(
        getattr(settings, key) for key, o in InputSettings.options().items() if not o.local
    )


class Loader:
    """Remembers the last observation.

    If `sharing`, it also keeps that observation's covariances.
    """

    def __init__(self, sharing: bool = False) -> None:
        self._sharing = sharing
        self._workspaces: dict[tuple[int | None, Path], Workspace] = {}
        self._last: tuple[object, Loaded] | None = None
        self._filtered: tuple[float, Observation, RegionCache | None] | None = None

    def workspace(self, budget: int | None, scratch: Path) -> Workspace:
        """The same one from run to run, so that what is remembered counts against the budget."""
        if (budget, scratch) not in self._workspaces:
            self.forget()
            self._workspaces = {(budget, scratch): Workspace(budget, scratch)}
        return self._workspaces[budget, scratch]

    def forget(self) -> None:
        self._last = self._filtered = None

    def load(self, settings: InputSettings, context: Context) -> Loaded:
        if self._last is None or self._last[0] != reading_key(settings):
            self.forget()
            self._last = reading_key(settings), _load(settings, context)
        loaded = self._last[1]
        protect_inputs(settings, loaded.sequence.files)
        context.warn(*loaded.observation.warnings)
        return loaded

    def filtered(
        self, width: float | None, context: Context
    ) -> tuple[Observation, RegionCache | None]:
        """The last observation after its high-pass filter, and the cache that goes with it."""
        assert self._last is not None
        if self._filtered is None or self._filtered[0] != (width or 0):
            self._filtered = None
            cache = (
                RegionCache(int(_CACHE_SHARE * context.workspace.budget)) if self._sharing else None
            )
            self._filtered = (
                width or 0,
                high_passed(self._last[1].observation, width, context),
                cache,
            )
        return self._filtered[1:]


def _load(settings: InputSettings, context: Context) -> Loaded:
    with context.stage("reading"):
        sequence = survey(settings)
    protect_inputs(settings, sequence.files)
    own = dataclasses.replace(context, warnings=list(sequence.warnings))

    def read() -> Observation:
        observation = load_observation(sequence, own)
        vet_frames(observation.cube, "science", own)
        if observation.library is not None:
            vet_frames(observation.library, "reference", own)
        return observation

    observation, files = context.pool.both(read, lambda: fingerprints(sequence.files, context))
    return Loaded(sequence, dataclasses.replace(observation, warnings=tuple(own.warnings)), files)


def fingerprints(files: dict[Path, str], context: Context) -> list[InputFile]:
    def one(path: Path) -> InputFile:
        with context.stage("hashing"):
            return InputFile.of(path, files[path])

    return context.pool.map(one, files)


def side_files(**sources: str | None) -> dict[Path, str]:
    """The paths and roles of those options that name a file."""
    paths = {Path(split_column(source)[0]): role for role, source in sources.items() if source}
    return {path: role for path, role in paths.items() if path.is_file()}


def spectrum_of(source: str | None, observation: Observation, context: Context) -> Array:
    """Each channel's factor on the PSF; flat by default."""
    if source is None:
        return np.ones(observation.channels)
    spectrum = read_spectrum(source, observation.wavelengths)
    context.warn(*spectrum.warnings)
    return spectrum.value


def high_passed(observation: Observation, width: float | None, context: Context) -> Observation:
    if not width:
        return observation

    def filtered(cube: Array) -> Array:
        result = context.workspace.empty(cube.shape, np.float32)

        def one(rows: slice) -> None:
            with context.stage("filtering"):
                for exposure in range(rows.start, rows.stop):
                    result[exposure] = highpass(cube[exposure], width)
                release(cube, result)

        context.pool.map(one, row_pieces(cube))
        return result

    library = None if observation.library is None else filtered(observation.library)
    return dataclasses.replace(observation, cube=filtered(observation.cube), library=library)
