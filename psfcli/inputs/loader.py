"""Read a command's inputs; within a sweep, only once."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from psfcli.arrays import Array
from psfcli.backend import compile_afterwards
from psfcli.covariance.regions import RegionCache
from psfcli.errors import InputError
from psfcli.inputs.discs import read_sky_mask
from psfcli.inputs.facts import Fact
from psfcli.inputs.files import InputFile, hash_files, protect_inputs
from psfcli.inputs.manifest import Manifest, read_manifest
from psfcli.inputs.preparing import Prepared, read_prepared
from psfcli.inputs.wavelengths import read_spectrum
from psfcli.observation import Observation, high_passed
from psfcli.runtime.context import Context
from psfcli.runtime.machine import keep_freed_memory, return_freed_memory, usable_cores
from psfcli.runtime.memory import Workspace
from psfcli.runtime.parallel import both
from psfcli.settings.shared import InputSettings, ReadingSettings, ReductionSettings

if TYPE_CHECKING:
    from psfcli.detection.candidates import Detection
    from psfcli.inputs.archive import Choice

# Up to these, plain code takes a second or two, and Numba ten.
_FEW_FRAMES = 100
_SMALL = 1.5e6  # pixels in all
_TIGHT_BUDGET = 2**30  # bytes
_AMPLE_BUDGET = 2 * 2**30  # for each core
_CACHE_SHARE = 0.15  # of the memory budget, which leaves the frames and residuals their room


@dataclass(frozen=True, eq=False)
class Loaded:
    """An observation, the files that it came from, and how it was `prepared` from them.

    The `manifest` describes its frames: those that were kept, about the centres that were used.
    """

    manifest: Manifest
    observation: Observation
    files: list[InputFile]
    prepared: Prepared


class Filtered(NamedTuple):
    """An observation after its high-pass filter, and the covariances known of it."""

    width: float
    observation: Observation
    cache: RegionCache | None


class Loader:
    """Remembers the last observation and, if `sharing`, its covariances.

    `last_search` is what the last search of a product was asked, and what it found.
    """

    def __init__(self, *, sharing: bool = False) -> None:
        self.last_search: tuple[list[object], Detection] | None = None
        self._sharing = sharing
        self._workspaces: dict[tuple[int | None, Path], Workspace] = {}
        self._reading: list[object] = []
        self._loaded: Loaded | None = None
        self._is_checked = False
        self._filtered: Filtered | None = None
        self._choosing: list[object] = []
        self._choice: Choice | None = None

    def workspace(self, budget: int | None, folder: Path) -> Workspace:
        """The same one from run to run, so that what is remembered counts against the budget."""
        key = (budget, folder)
        if key not in self._workspaces:
            self.forget()
            workspace = Workspace(budget=budget, folder=folder)
            if budget and budget < _TIGHT_BUDGET:
                return_freed_memory()
            elif workspace.budget >= _AMPLE_BUDGET * usable_cores():
                keep_freed_memory()
            self._workspaces = {key: workspace}
        return self._workspaces[key]

    def forget(self) -> None:
        """Free what is remembered."""
        self.last_search = None
        self._loaded = None
        self._filtered = None

    def choice(self, settings: ReadingSettings, context: Context) -> "Choice":
        """That of their --best-references. Jobs on the same frames and radii search only once."""
        from psfcli.inputs.archive import choose_references, recorded_choice  # which loads SciPy

        keys = [*InputSettings.recorded_keys(), "inner", "outer", "uses_angles", "measures_centers"]
        choosing = [getattr(settings, key, None) for key in keys]
        if self._choice is None or choosing != self._choosing:
            self.forget()
            find = choose_references if settings.chooses_references else recorded_choice
            self._choice = find(settings, context)
            self._choosing = choosing
        context.warn(*self._choice.warnings())
        return self._choice

    def load(
        self,
        settings: InputSettings,
        context: Context,
        *,
        for_positions: bool = True,
        for_one_pass: bool = False,
    ) -> Loaded:
        """The inputs of settings with absolute paths. Their warnings and doubts go to the context.

        A centre that was taken as it stands is checked only `for_positions` that have errors.
        A run that wants a few small frames `for_one_pass` does not wait for the compiler.
        """
        if settings.chooses_references:
            settings = self.choice(settings, context).applied_to(settings)
        reading = [getattr(settings, key) for key in InputSettings.recorded_keys()]
        reading += [_mask_image(settings), settings.measures_centers]
        if self._loaded is None or reading != self._reading:
            self._loaded = self._filtered = None  # frees their memory first
            self._loaded = _load(settings, context, for_one_pass=for_one_pass)
            self._reading = reading
            self._is_checked = False
        if for_positions and not self._is_checked:
            self._loaded = _with_centre_checked(self._loaded, context)
            self._is_checked = True
        protect_inputs(settings, (file.path for file in self._loaded.files))
        context.warn(*self._loaded.observation.warnings)
        context.doubt(*self._loaded.observation.doubts)
        return self._loaded

    def filtered(self, width: float | None, context: Context) -> Filtered:
        """The last observation after a high-pass filter of this FWHM, if any."""
        assert self._loaded is not None
        width = width or 0
        if self._filtered is None or self._filtered.width != width:
            self._filtered = None  # frees its memory first
            cache = None
            if self._sharing:
                cache = RegionCache(int(_CACHE_SHARE * context.workspace.budget))
            observation = high_passed(self._loaded.observation, width, context)
            self._filtered = Filtered(width, observation, cache)
        return self._filtered


def load_spectrum(source: str | None, observation: Observation, context: Context) -> Array:
    """(wavelength,): each channel's factor on the PSF, from a --spectrum; flat without one."""
    if source is None:
        return np.ones(observation.channels)
    spectrum = _spectrum_of_kept_channels(source, observation)
    context.warn(*spectrum.warnings)
    return spectrum.value


def _spectrum_of_kept_channels(source: str, observation: Observation) -> Fact[Array]:
    """After --channels, a list of factors may be for the kept channels or for all of them."""
    wavelengths = observation.wavelengths
    kept = observation.channel_numbers
    if wavelengths is None or kept is None or observation.channels_before_selection is None:
        return read_spectrum(source, wavelengths)
    with contextlib.suppress(InputError):  # a fault of the file itself is raised again below
        return read_spectrum(source, wavelengths)
    # The factors of the other channels are dropped, so any wavelength will do for those.
    of_all = np.full(observation.channels_before_selection, wavelengths[0])
    of_all[kept] = wavelengths
    spectrum = read_spectrum(source, of_all)
    if spectrum.value[kept].max() <= 0:
        raise InputError(f"{source}: the --spectrum has no positive flux in the --channels")
    return dataclasses.replace(spectrum, value=spectrum.value[kept])


def _mask_image(settings: InputSettings) -> str | None:
    return settings.mask_image if isinstance(settings, ReductionSettings) else None


def _load(settings: InputSettings, context: Context, *, for_one_pass: bool) -> Loaded:
    with context.stage("reading"):
        manifest = read_manifest(settings)
    frames = sum(hdu.planes.size for hdu in [*manifest.science, *manifest.library])
    if for_one_pass and frames <= _FEW_FRAMES and frames * math.prod(manifest.grid.shape) < _SMALL:
        compile_afterwards()
    mask_image = _mask_image(settings)
    roles = manifest.roles | ({Path(mask_image): "mask"} if mask_image else {})
    protect_inputs(settings, roles)
    # The warnings stay with the observation, so that every job that shares it repeats them.
    reading = dataclasses.replace(context, warnings=list(manifest.warnings), doubts=[])
    prepared, files = both(
        lambda: read_prepared(manifest, settings, reading), lambda: hash_files(roles, context)
    )
    manifest = prepared.manifest
    assert manifest.angles is not None
    mask = read_sky_mask(Path(mask_image), manifest.grid, reading) if mask_image else None
    observation = Observation(
        cube=prepared.sequence.cube,
        angles=manifest.angles,
        grid=manifest.grid,
        wavelengths=manifest.wavelengths,
        library=prepared.sequence.references,
        fwhm=manifest.fwhm,
        warnings=tuple(reading.warnings),
        psf=manifest.psf,
        pixel_scale=manifest.pixel_scale,
        exposure_numbers=manifest.exposure_numbers,
        channel_numbers=manifest.channel_numbers,
        channels_before_selection=manifest.channels_before_selection,
        sky_mask=mask,
        doubts=tuple(reading.doubts),
        is_prepared=True,
    )
    return Loaded(manifest, observation, files, prepared)


def _with_centre_checked(loaded: Loaded, context: Context) -> Loaded:
    observation = loaded.observation
    doubts = loaded.prepared.doubts_of_centre(context)
    warnings = [str(doubt) for doubt in doubts if doubt.quantity == "center"]
    observation = dataclasses.replace(
        observation,
        doubts=(*observation.doubts, *doubts),
        warnings=(*observation.warnings, *warnings),
    )
    return dataclasses.replace(loaded, observation=observation)
