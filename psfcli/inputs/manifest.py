"""Everything about a sequence but its pixels, and how `psfcli info` describes that."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from psfcli.arrays import Array, Index, evenly_chosen, pieces
from psfcli.doubts import Doubt
from psfcli.errors import InputError
from psfcli.geometry.references import FrameLabels, ReferenceRule
from psfcli.geometry.sky import SAME_CENTER, Grid, total_rotation
from psfcli.inputs.angles import find_angles
from psfcli.inputs.auxiliary import Auxiliary, find_auxiliary
from psfcli.inputs.centers import ASSUMED, common_center, library_frames, science_frames
from psfcli.inputs.draft import Draft
from psfcli.inputs.facts import Fact
from psfcli.inputs.instruments.generic import Reader
from psfcli.inputs.instruments.own import OwnProduct
from psfcli.inputs.layout import (
    HduFrames,
    Subset,
    beam_planes,
    check_limits,
    choose_subset,
    listed_references,
    plane_count,
    plane_numbers,
)
from psfcli.inputs.optics import find_fwhm, find_pixel_scale, find_psf
from psfcli.inputs.sorting import describe_set_aside
from psfcli.inputs.stored_doubts import stored_doubts
from psfcli.inputs.wavelengths import find_wavelengths, same_wavelengths
from psfcli.phrases import counted
from psfcli.settings.base import flag_name, is_keyword
from psfcli.settings.commands import PdiSettings, PrepareSettings
from psfcli.settings.shared import DEFAULT_MOVEMENT, FALLBACK_FWHM, InputSettings, ReadingSettings

_RADII = (2, 3, 5, 10, 20, 40)  # FWHM, at which references are counted
_SAMPLED_TARGETS = 500  # neighbours have nearly the same references
_PAIRS_AT_ONCE = 2**20  # of a target and a frame


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifest:
    """Which frames there are and what is known of them. Values are as in an Observation.

    `roles` has each file that is read, `set_aside` the others with a reason, and `origins` says
    where each value came from. Once the frames are prepared, `steps` say what that did.
    """

    science: list[HduFrames]
    library: list[HduFrames]
    auxiliary: Auxiliary
    grid: Grid
    angles: Array | None
    wavelengths: Array | None
    pixel_scale: float | None
    fwhm: float | None
    psf: Array | None
    exposure_numbers: Index | None = None
    channel_numbers: Index | None = None
    channels_before_selection: int | None = None
    roles: dict[Path, str]
    set_aside: dict[Path, str]
    origins: dict[str, str]
    warnings: list[str]
    doubts: list[Doubt]
    steps: list[str] = field(default_factory=list)

    @property
    def first(self) -> Reader:
        """The first science HDU, whose header speaks for the sequence."""
        return self.science[0].reader

    @property
    def exposures(self) -> int:
        """How many science exposures there are."""
        return sum(frames.exposures for frames in self.science)

    @property
    def library_exposures(self) -> int:
        """How many the library has."""
        return sum(frames.exposures for frames in self.library)

    @property
    def channels(self) -> int:
        """How many frames each exposure has."""
        return int(self.science[0].planes.shape[1])

    @property
    def stretch(self) -> Array:
        """(wavelength,): each channel's wavelength over the shortest."""
        if self.wavelengths is None:
            return np.ones(self.channels)
        return self.wavelengths / self.wavelengths.min()

    def describe(self) -> str:
        """The lines that open a command's summary."""
        ny, nx = self.grid.shape
        text = f"{counted(self.exposures, 'frame')} of {nx} x {ny}"
        if self.channels > 1:
            text += f" in {self.channels} {'beams' if self.wavelengths is None else 'channels'}"
        if self.angles is not None:
            text += f", {total_rotation(self.angles):.1f}° of rotation"
        if self.library:
            text += f", {counted(self.library_exposures, 'reference frame')}"
        return "\n".join([text, *self.steps])


def read_manifest(settings: ReadingSettings, *, need_angles: bool = True) -> Manifest:
    """Read the headers and side files. Unless we `need_angles`, their lack is only a warning."""
    return manifest_of(Draft(settings), need_angles=need_angles)


def manifest_of(draft: Draft, *, need_angles: bool) -> Manifest:
    """Likewise, once the files are sorted."""
    settings = draft.settings
    if isinstance(draft.first, OwnProduct):  # of several files, the first speaks for all
        draft.doubts += stored_doubts(draft.first.file)
        _refuse_repeats(draft.first, settings)
    for reader in draft.science[1:]:  # but a planet may have been added to any
        if isinstance(reader, OwnProduct):
            draft.doubts += [d for d in stored_doubts(reader.file) if d.quantity == "injected"]
    check_limits(draft.science + draft.sorted.library)
    all_wavelengths = channel_wavelengths(draft)
    planes = [_planes(draft, reader, all_wavelengths) for reader in draft.science]
    subset = choose_subset(draft, planes)
    science = science_frames(draft, planes, subset)
    library = [
        library_frames(draft, reader, library_planes(draft, reader, all_wavelengths), subset)
        for reader in draft.sorted.library
    ]
    library = listed_references(library, settings.reference_frames)
    center = common_center(science)
    if any(each.reader.hdu.plane_shape != draft.first.hdu.plane_shape for each in library):
        draft.warnings.append("references of another shape were cropped or padded round their star")
    parity = (
        draft.first.mirrored() if settings.mirror is None else Fact(settings.mirror, "--mirror")
    )
    grid = Grid(draft.first.hdu.plane_shape, center, draft.take("mirrored", parity))
    channels = len(subset.channels)

    angles = None
    if settings.uses_angles:
        try:
            angles = find_angles(draft, subset)
        except InputError as error:
            if settings.angles or (need_angles and not _can_do_without_angles(draft)):
                raise
            draft.warnings.append(str(error))
    pixel_scale = find_pixel_scale(draft)
    _compare_exposure_times(draft, [frames.reader for frames in science if frames.exposures])
    auxiliary = find_auxiliary(draft, channels=subset.channels)
    exposure_numbers = None if subset.exposures.all() else np.flatnonzero(subset.exposures)
    channel_numbers = None if subset.channels.all() else np.flatnonzero(subset.channels)
    wavelengths = None
    psf = None
    if settings.uses_angles:
        wavelengths = _in_channels(all_wavelengths, subset)
        psf = _in_channels(find_psf(draft, channels), subset)
        fwhm = find_fwhm(draft, psf=psf, wavelengths=wavelengths, pixel_scale=pixel_scale)
        if fwhm and all_wavelengths is not None and _fwhm_is_from_header(draft):
            fwhm *= float(all_wavelengths[subset.channels].min() / all_wavelengths.min())
    else:
        # Preparation needs the FWHM, but a PSF that no option names is not an input.
        named = find_psf(draft, channels) if settings.psf else None
        fwhm = find_fwhm(draft, psf=named, wavelengths=None, pixel_scale=pixel_scale)
        if channels > 1:
            exposure_numbers = _exposure_of_each_plane(science, subset)
            science = [frames.as_exposures(channels=channels) for frames in science]
            library = [frames.as_exposures(channels=channels) for frames in library]

    set_aside = {
        path: reason for path, reason in draft.sorted.set_aside.items() if path not in draft.roles
    }
    if set_aside:
        draft.warnings.append(f"set aside: {describe_set_aside(set_aside)}")
    return Manifest(
        science=science,
        library=library,
        auxiliary=auxiliary,
        grid=grid,
        angles=angles,
        wavelengths=wavelengths,
        pixel_scale=pixel_scale,
        fwhm=fwhm,
        psf=psf,
        exposure_numbers=exposure_numbers,
        channel_numbers=channel_numbers,
        channels_before_selection=None if channel_numbers is None else channels,
        roles=draft.roles,
        set_aside=set_aside,
        origins=draft.origins,
        warnings=list(dict.fromkeys(draft.warnings)),
        doubts=list(dict.fromkeys(draft.doubts)),
    )


def channel_wavelengths(draft: Draft) -> Array | None:
    """(wavelength,): of all the channels, kept or not; None if every plane is an exposure."""
    return find_wavelengths(draft) if _tells_channels_apart(draft.settings) else None


def library_planes(draft: Draft, reader: Reader, wavelengths: Array | None) -> Index:
    """(time, wavelength): a library HDU's. Raises InputError unless it has those `wavelengths`."""
    if _tells_channels_apart(draft.settings):
        _check_library_wavelengths(draft, reader, wavelengths)
    return _planes(draft, reader, wavelengths)


def _refuse_repeats(product: OwnProduct, settings: ReadingSettings) -> None:
    """An option that described the raw frames would be wrong for the frames that it made."""
    keys = ["drop_frames", "channels", "bin", "centers"]
    if not settings.angles or is_keyword(settings.angles):  # the angles are the product's
        keys += ["angle_offset", "negate_angles"]
    star = product.center(1)
    if settings.center and star and not np.allclose(star.value, settings.center, atol=SAME_CENTER):
        keys.append("center")
    given = settings.recorded()
    spent = product.spent_settings()
    for key in keys:
        if [key, given.get(key)] in spent:
            raise product.file.fault(
                f"was made with the same {flag_name(key)}, which would now count twice. "
                "Leave it out, or start from the raw files"
            )


def _can_do_without_angles(draft: Draft) -> bool:
    """`prepare` can if there are none at all, but must not lose those that are only faulty."""
    has_some = "angles" in draft.origins or "angles" in draft.sorted.side_files
    return isinstance(draft.settings, PrepareSettings) and not has_some


def _tells_channels_apart(settings: ReadingSettings) -> bool:
    """A selection means the same in every command, even one that has no use for wavelengths."""
    if isinstance(settings, PdiSettings):
        return False
    return settings.uses_angles or bool(settings.drop_frames or settings.channels)


def _in_channels(values: Array | None, subset: Subset) -> Array | None:
    """The kept rows of an array (wavelength, ...)."""
    if values is None or subset.channels.all():
        return values
    return values[subset.channels]


def _fwhm_is_from_header(draft: Draft) -> bool:
    """If so it is for the shortest of all the channels, kept or not."""
    stated = draft.first.fwhm()
    return stated is not None and draft.origins["fwhm"] == stated.origin


def _exposure_of_each_plane(science: list[HduFrames], subset: Subset) -> Index:
    """(plane,): the exposure numbers of the kept planes, in their files' order."""
    numbers = np.repeat(np.flatnonzero(subset.exposures), np.count_nonzero(subset.channels))
    hdus = np.repeat(np.arange(len(science)), [frames.planes.size for frames in science])
    planes = np.concatenate([frames.planes.ravel() for frames in science])
    return numbers[np.lexsort((planes, hdus))]


def _planes(draft: Draft, reader: Reader, wavelengths: Array | None) -> Index:
    """The numbers (time, wavelength) of an HDU's planes that are frames."""
    if isinstance(draft.settings, PdiSettings):
        planes = beam_planes(reader, is_alone=len(draft.science) == 1)
    elif _tells_channels_apart(draft.settings):
        channels = None if wavelengths is None else len(wavelengths)
        planes = plane_numbers(reader, channels=channels, axes=draft.axes_of(reader))
    else:
        planes = np.arange(plane_count(reader))[:, None]
    kept = reader.exposures_kept(len(planes))
    draft.warnings += kept.warnings
    return planes[: kept.value]


def _check_library_wavelengths(draft: Draft, reader: Reader, science: Array | None) -> None:
    unit = draft.settings.wavelength_unit
    own = reader.wavelengths(unit)
    if own is None:
        return
    agree = len(own.value) == 1 if science is None else same_wavelengths(own.value, science)
    # The science frames' wavelengths may have been corrected from what their headers state.
    if not agree and (stated := draft.first.wavelengths(unit)):
        agree = same_wavelengths(own.value, stated.value)
    if not agree:
        raise reader.ask(
            "its wavelengths differ from the science frames'", "a --reference of the same band"
        )


def _compare_exposure_times(draft: Draft, readers: list[Reader]) -> None:
    if not draft.settings.no_scale:
        return
    times = [time for reader in readers if (time := reader.exposure_time())]
    if times and max(times) > draft.first.same_exposure * min(times):
        draft.warnings.append(
            f"{draft.first.exposure_name} run from {min(times):g} to {max(times):g} s, "
            "and the frames were not scaled; --select KEYWORD=VALUE keeps one"
        )


def describe_inputs(settings: InputSettings) -> dict[str, Any]:
    """Plain values, ready for JSON. Only headers and side files are read."""
    draft = Draft(settings.with_absolute_paths())
    leading = draft.first.hdu.lengths[:-2]
    are_beams = len(leading) == 2 and 2 in leading and channel_wavelengths(draft) is None
    if are_beams:
        draft = Draft(draft.settings.as_kind(PdiSettings))
        draft.origins["channels"] = "taken for a polarimeter's two beams"
        draft.warnings.append(
            "no wavelengths were found, so only pdi can reduce these frames; "
            "if the two beams are two bands, give --wavelengths"
        )
    manifest = manifest_of(draft, need_angles=False)
    angles = manifest.angles
    warnings = list(manifest.warnings)
    library = manifest.library_exposures
    origins = dict(manifest.origins)
    if settings.chooses_references and settings.best_references:
        most = settings.best_references
        library = most if settings.reference else min(library, most)
        origins["reference_frames"] = "--best-references, at most; they are chosen by their pixels"
    fwhm = manifest.fwhm or FALLBACK_FWHM
    movement = DEFAULT_MOVEMENT * fwhm
    references = []
    if angles is not None and not are_beams:
        references = _references_by_radius(
            manifest, angles, fwhm=fwhm, movement=movement, library=library
        )
        if not references[-1]["most"]:
            warnings.append(
                "no frame has a reference: the field barely rotates. "
                "Check --angles, or give --reference"
            )
    if manifest.origins["center"] == ASSUMED:
        warnings.append("no centre is given, so the star will be looked for; --center X Y sets it")
    if not manifest.fwhm:
        warnings.append("the FWHM is unknown; give --fwhm or --psf")
    recognised_by = "--instrument" if settings.instrument else "headers and names"
    return {
        "instrument": manifest.first.name,
        "target": manifest.first.target() or None,
        "filter": manifest.first.band() or None,
        "frames": manifest.exposures,
        "channels": manifest.channels,
        "frame_numbers": _numbers(manifest.exposure_numbers, manifest.exposures),
        "channel_numbers": _numbers(manifest.channel_numbers, manifest.channels),
        "shape": list(manifest.grid.shape),
        "reference_frames": library,
        "angles": None if angles is None else angles.tolist(),
        "rotation": None if angles is None else total_rotation(angles),
        "mirrored": manifest.grid.mirrored,
        "wavelengths": None if manifest.wavelengths is None else manifest.wavelengths.tolist(),
        "center": list(manifest.grid.center),
        "pixel_scale": manifest.pixel_scale,
        "fwhm": manifest.fwhm,
        "movement": movement,
        "references_by_radius": references,
        "origins": origins | {"instrument": recognised_by},
        "files": {str(path): role for path, role in manifest.roles.items()},
        "set_aside": {str(path): reason for path, reason in manifest.set_aside.items()},
        "warnings": warnings,
    }


def _numbers(kept: Index | None, count: int) -> list[int]:
    """As --drop-frames and --channels count."""
    return list(range(count)) if kept is None else kept.tolist()


def _references_by_radius(
    manifest: Manifest, angles: Array, *, fwhm: float, movement: float, library: int
) -> list[dict[str, float]]:
    """The fewest and most references that a frame would have, out to the nearest edge."""
    wavelengths = np.ones(1) if manifest.wavelengths is None else manifest.wavelengths
    wavelengths = np.unique(wavelengths)  # channels of one wavelength are reduced apart
    exposure = np.repeat(np.arange(len(angles)), len(wavelengths))
    labels = FrameLabels(exposure, angles[exposure], np.tile(wavelengths, len(angles)))
    rule = ReferenceRule(modes=frozenset({"adi", "sdi"}), movement=movement)
    targets = evenly_chosen(len(exposure), most=_SAMPLED_TARGETS)
    blocks = pieces(len(targets), _PAIRS_AT_ONCE // len(exposure))
    edge = manifest.grid.inscribed_radius
    radii = [fwhms * fwhm for fwhms in _RADII if fwhms * fwhm < edge]
    table = []
    for radius in [*radii, edge]:
        science = [rule.allowed(labels, targets[block], radius).sum(axis=1) for block in blocks]
        counts = np.concatenate(science) + library
        table.append(
            {"radius": float(radius), "fewest": int(counts.min()), "most": int(counts.max())}
        )
    return table
