"""The steps from calibrated frames to a cube that is ready to reduce, in order.

1. Nods give one another's sky (nods.py).
2. A quick look says if the star drifts (median_frame.py) and if pixels are bad (bad_pixels.py).
3. If so, or if the star is sought, the frames are cleaned, registered and centred (alignment.py).
4. Bad frames are left out, and those in cloud scaled up (selection.py).
5. The rest are shifted, cropped and binned (assembly.py).

Empty pixels (missing.py) and darks, flats and skies (calibration.py) come first, as files are read.
Only steps that matter change the frames. The quick look needs no SciPy, whose import would slow the
reduction of a small, sound cube by a third; so what needs it is imported where it is used.
"""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array, Index, evenly_chosen, finite_median
from psfcli.doubts import SATURATED, Doubt
from psfcli.geometry.sky import SAME_CENTER, Grid
from psfcli.observation import Observation
from psfcli.phrases import counted, first_few, inflected
from psfcli.preparation.assembly import (
    Bin,
    assemble,
    bins_of,
    mean_angle,
    output_grid,
    warn_of_smear,
)
from psfcli.preparation.bad_pixels import MATTERS, has_bad_pixels
from psfcli.preparation.copies import mark_copies
from psfcli.preparation.frames import ROUGH_FWHM, Findings, Frames, Star, Widths, in_usual_range
from psfcli.preparation.median_frame import MedianFrame, SpeckleFit
from psfcli.preparation.missing import describe_missing, remove_empty, require_data
from psfcli.preparation.nods import subtract_nods
from psfcli.preparation.selection import (
    CHANNELS_JUDGED,
    COPY,
    Verdicts,
    drift_of,
    has_pattern,
    judged_channels,
    quality_of,
    select_frames,
    unusable,
)
from psfcli.runtime.context import Context
from psfcli.settings.commands import PdiSettings
from psfcli.settings.shared import FALLBACK_FWHM, UNPREPARED, InputSettings

if TYPE_CHECKING:
    from psfcli.preparation.alignment import CentreCheck

_MOST_LISTED = 8

_NODDED = 4  # FWHM between the star's places, whose median is then none of them
# FWHM, RMS along each axis. Less costs a planet under 1% of its flux, and KLIP takes it up.
_DRIFT_THAT_MATTERS = 0.05
_THIN_CLOUD_THAT_MATTERS = 0.01  # of a flux
_UNDERSAMPLED = 1.6  # pixels to a FWHM
_MATTERS_IN_PLACE = 2 * MATTERS  # a warm pixel that stays in its place is subtracted with the star


@dataclass(frozen=True, eq=False, kw_only=True)
class Sequence:
    """A `cube` and any `references` (time, wavelength, y, x) on one `grid`; and their making.

    `bins` and `library_bins` say which exposures make each of their frames.
    """

    cube: Array
    references: Array | None
    angles: Array | None
    grid: Grid
    science: Frames
    library: list[Frames]
    bins: list[Bin]
    library_bins: list[Bin]
    findings: Findings
    widths: Widths

    @property
    def exposures(self) -> Index:
        """(time,): the science exposure that stands for each frame, the middle of its bin."""
        return np.array([numbers[len(numbers) // 2] for _, numbers in self.bins])


def prepare_sequence(
    science: Frames,
    settings: InputSettings,
    context: Context,
    *,
    library: list[Frames],
    centring: Frames | None = None,
    grid: Grid,
    widths: Widths,
    angles: Array | None,
    numbers: Index | None,
    lacks_sky: bool = True,
) -> Sequence:
    """From calibrated frames, which are used up. The `grid` is the one that their files state.

    `numbers` (time,) are as --drop-frames counts, if that left any out.
    """
    nods = 0
    if lacks_sky and not settings.no_sky:
        nods = subtract_nods(science, context, fwhm=widths.typical)
    findings = _examine(
        science,
        settings,
        context,
        library=library,
        centring=centring,
        widths=widths,
        angles=_on_detector(angles, grid),
        nods=nods,
    )
    if isinstance(settings, PdiSettings) and not settings.no_align:
        from psfcli.preparation.beams import tie_beams

        tie_beams(science, context, fwhm=widths.typical, keep_first=not findings.star.moved)
    grid = output_grid(grid, science, findings, settings, context, fwhm=widths.each.min())
    together = bins_of(
        science.kept, size=settings.bin, angles=angles, times=science.starts, numbers=numbers
    )
    if angles is not None and settings.bin > 1:
        warn_of_smear(angles, together, grid, context, fwhm=widths.each.min())
        angles = np.array([mean_angle(angles[exposures]) for exposures in together])
    elif angles is not None:
        angles = angles[science.kept]
    bins = [(science, exposures) for exposures in together]
    # Neighbours in a library may be other stars, or other dithers, so they are not binned.
    library_bins = [(each, one) for each in library for one in np.flatnonzero(each.kept)[:, None]]
    return Sequence(
        cube=assemble(bins, grid, context),
        references=assemble(library_bins, grid, context) if library_bins else None,
        angles=angles,
        grid=grid,
        science=science,
        library=library,
        bins=bins,
        library_bins=library_bins,
        findings=findings,
        widths=widths,
    )


def _examine(
    science: Frames,
    settings: InputSettings,
    context: Context,
    *,
    library: list[Frames],
    centring: Frames | None,
    widths: Widths,
    angles: Array | None,
    nods: int,
) -> Findings:
    """Clean, register and judge them all, in place, and fill in their results.

    The `angles` (time,) are negated if the frames are mirrored.
    """
    everyone = [science, *library, *([centring] if centring else [])]
    seeks_star = settings.seeks_star(is_stated=science.origin is not None)
    drifts = _rate(science, library, context, widths=widths) and not settings.no_align
    may_move = drifts or seeks_star or settings.measures_centers
    sigma = settings.clean_sigma * (MATTERS if may_move else _MATTERS_IN_PLACE)
    damaged = [
        frames
        for frames in ([] if settings.no_clean else everyone)
        if has_bad_pixels(frames, context, sigma=sigma, widths=widths.sharpest)
    ]
    verdicts = select_frames(science.quality, rule=settings.reject, angles=angles)
    findings = Findings(Star.as_stated(science))
    # A frame may look bad only because its star is elsewhere.
    looks_bad = science.quality.lost.any() or (verdicts.reasons != unusable(science.quality)).any()
    looks_bad = (looks_bad and settings.reject != "none") or (verdicts.transmission != 1).any()
    is_unplaced = looks_bad or nods or any(frames.origin is None for frames in library)
    measures = settings.measures_centers or (is_unplaced and not settings.no_align)
    if damaged or drifts or seeks_star or measures:
        from psfcli.preparation.alignment import Alignment

        with in_usual_range(everyone, context):
            alignment = Alignment(
                science,
                settings,
                context,
                library=library,
                centring=centring,
                widths=widths,
                angles=angles,
                damaged=damaged,
                drifts=drifts,
            )
            if alignment.drifts or science in damaged:
                places = alignment.places if alignment.drifts else None
                _rate(science, [], context, widths=widths, places=places)
                verdicts = select_frames(science.quality, rule=settings.reject, angles=angles)
            findings = alignment.centre(kept=verdicts.reasons == "")

    science.reasons = verdicts.reasons
    for frames in library:
        # Its stars differ by nature, so only the exposures that are of no use are left out.
        frames.reasons = unusable(frames.quality._replace(lost=np.zeros_like(frames.blank)))
        if settings.reject == "none":
            frames.reasons[:] = ""
        frames.reasons[frames.copied] = COPY
    if verdicts.warning:
        context.warn(verdicts.warning)
    if science.saturated is not None:
        context.doubt(SATURATED)
    for frames in everyone:
        frames.blank_saturated(context)
    dimmed = _make_up_for_cloud(science, verdicts, settings, context)
    return findings._replace(nods=nods, dimmed=dimmed)


def _rate(
    science: Frames,
    library: list[Frames],
    context: Context,
    *,
    widths: Widths,
    places: Array | None = None,
) -> bool:
    """Fill in their quality, with the star at its `places`. Returns whether it drifts from them."""
    everyone = [science, *library]
    stars = [science.stated if places is None else places, *(each.stated for each in library)]
    channels = judged_channels(len(widths.each))

    def compare(channel: int) -> list[SpeckleFit]:
        with context.stage("registering"):
            fwhm = widths.each[channel]
            live = np.flatnonzero(~science.blank)
            usual = MedianFrame(science.cube[:, channel], stars[0][:, channel], live, fwhm=fwhm)
            return [
                usual.compare(frames.cube[:, channel], own[:, channel])
                for frames, own in zip(everyone, stars)
            ]

    drifts = False
    shows_speckles = science.is_noisy and not science.are_sparse
    for frames, fits in zip(everyone, zip(*context.pool.map(compare, channels))):
        frames.quality = quality_of(
            list(fits), factors=frames.factors, blank=frames.blank, repeated=frames.repeated
        )
        # A model has no bad frames, and undersampled speckles change as they cross the pixels.
        if frames is science and (not shows_speckles or widths.typical < _UNDERSAMPLED):
            unknown = np.full(len(frames.cube), np.nan)
            frames.quality = frames.quality._replace(
                brightness=unknown, halo=unknown, misfit=unknown, lost=np.zeros_like(frames.blank)
            )
        live = ~frames.blank
        sizes = [
            drift_of(fit, live) / fwhm if frames is science or has_pattern(fit, live) else np.nan
            for fit, fwhm in zip(fits, widths.each[channels])
        ]
        drifts |= shows_speckles and bool(finite_median(np.array(sizes)) > _DRIFT_THAT_MATTERS)
    return drifts


def _make_up_for_cloud(
    science: Frames, verdicts: Verdicts, settings: InputSettings, context: Context
) -> int:
    """Returns how many exposures were scaled up."""
    if verdicts.thin_cloud > _THIN_CLOUD_THAT_MATTERS:
        cause = "the star's halo varies by more than its speckles explain, as in thin cloud"
        context.doubt(Doubt("flux", verdicts.thin_cloud, cause))
    count = int(np.count_nonzero(verdicts.transmission != 1))
    if not count:
        return 0
    if settings.no_scale:
        loss = 1 - float(verdicts.transmission[science.kept].mean())
        cause = f"faint frames, as in cloud, lower fluxes by {loss:.0%} and were not scaled"
        context.doubt(Doubt("flux", loss / (1 - loss), cause, "reduce without --no-scale"))
        return 0
    science.scale(1 / verdicts.transmission, context)
    cause = "faint frames, as in cloud, were scaled to the clearest, which may not be quite clear"
    context.doubt(Doubt("flux", verdicts.flux_error, cause))
    return count


# Frames from arrays, and what all callers share


def prepared_observation(
    observation: Observation, settings: InputSettings, context: Context
) -> Observation:
    """Frames from arrays, as those from files would be. The caller's stay as they are."""
    if observation.is_prepared:
        settings = only_as_asked(settings)
        is_off = all(getattr(settings, key) == value for key, value in UNPREPARED.items())
        if is_off and settings.bin == 1 and not settings.crop:
            warnings, doubts = tuple(context.warnings), tuple(context.doubts)
            return dataclasses.replace(observation, warnings=warnings, doubts=doubts)

    def frames_of(role: str, cube: Array) -> Frames:
        stated = np.broadcast_to(observation.center, (*cube.shape[:2], 2))
        unknown = np.full(len(cube), np.nan)
        frames = Frames(
            role=role, cube=cube, stated=stated, origin="center", starts=unknown, borrowed=True
        )
        lost = remove_empty(frames, context)
        require_data([frames])
        if not observation.is_prepared:
            context.warn(*describe_missing(lost, frames))
        return frames

    science = frames_of("science", observation.cube)
    library = [] if observation.library is None else [frames_of("reference", observation.library)]
    mark_copies(library, science, context)
    fwhm = settings.fwhm or observation.fwhm
    widths = Widths(fwhm, observation.stretch, is_guess=fwhm is None)
    if observation.assumes_center and science.is_noisy and settings.find_star == "auto":
        # Most arrays are centred already, and are spared the registration that a search needs.
        grid, angles = observation.grid, observation.angles
        check = checked_centre(science.cube, grid, angles, context, widths=widths, origin=None)
        if check.is_contradicted:
            for frames in [science, *library]:
                frames.origin = None
        else:
            context.doubt(*check.doubts)
    sequence = prepare_sequence(
        science,
        settings,
        context,
        library=library,
        grid=observation.grid,
        widths=widths,
        angles=observation.angles,
        numbers=observation.exposure_numbers,
    )
    numbers = observation.exposure_numbers
    context.warn(*describe_steps(sequence, numbers=numbers))
    if len(sequence.cube) < observation.exposures:
        numbers = sequence.exposures if numbers is None else numbers[sequence.exposures]
    assert sequence.angles is not None
    return dataclasses.replace(
        observation,
        cube=sequence.cube,
        library=sequence.references,
        angles=sequence.angles,
        grid=sequence.grid,
        exposure_numbers=numbers,
        warnings=tuple(context.warnings),
        doubts=tuple(context.doubts),
        is_prepared=True,
        assumes_center=False,
    )


def doubts_of_centre(
    observation: Observation, context: Context, *, fwhm: float | None
) -> list[Doubt]:
    """Those of a stated centre: none, unless the frames contradict it."""
    widths = Widths(fwhm, observation.stretch, is_guess=fwhm is None)
    cube, grid, angles = observation.cube, observation.grid, observation.angles
    return checked_centre(cube, grid, angles, context, widths=widths, origin="center").doubts


def checked_centre(
    cube: Array,
    grid: Grid,
    angles: Array | None,
    context: Context,
    *,
    widths: Widths,
    origin: str | None,
) -> "CentreCheck":
    """That of a `grid`, against frames (time, wavelength, y, x). `origin` is what states it."""
    from psfcli.preparation.alignment import check_centre

    channels = evenly_chosen(cube.shape[1], most=CHANNELS_JUDGED)
    with context.stage("centring"):
        return check_centre(
            [cube[:, channel] for channel in channels],
            np.array(grid.center),
            _on_detector(angles, grid),
            widths=widths.each[channels],
            origin=origin,
        )


def _on_detector(angles: Array | None, grid: Grid) -> Array | None:
    """The sky turns the other way in frames that are mirrored."""
    return -angles if grid.mirrored and angles is not None else angles


def only_as_asked(settings: InputSettings) -> InputSettings:
    """For frames that are prepared already: every step is off, unless an option asks for it."""
    asked = {
        "no_dark": settings.dark,
        "no_flat": settings.flat,
        "no_sky": settings.sky,
        "no_clean": settings.clean_sigma != settings.default("clean_sigma"),
        "find_star": settings.find_star != "auto" or settings.center_frames,
        "reject": settings.reject != "auto",
    }
    off = {key: value for key, value in UNPREPARED.items() if not asked.get(key)}
    return dataclasses.replace(settings, **off)


def widths_of(science: Frames, fwhm: float | None, stretch: Array, context: Context) -> Widths:
    """With a guess from the frames, if the `fwhm` is not known."""
    if fwhm:
        return Widths(fwhm, stretch, is_guess=False)
    from psfcli.preparation.fwhm import rough_fwhm

    channel = len(stretch) // 2
    with context.stage("centring"):
        width = rough_fwhm(science.cube[:, channel])
    if width is None:
        context.warn(f"the FWHM is unknown: {FALLBACK_FWHM:g} px was assumed; give --fwhm or --psf")
    else:
        width = round(width / float(stretch[channel]), 1)
        context.warn(ROUGH_FWHM.format(width))
    return Widths(width, stretch, is_guess=True)


def describe_steps(sequence: Sequence, *, numbers: Index | None) -> list[str]:
    """A line for each step that changed the frames. `numbers` are as for `prepare_sequence`."""
    science = sequence.science
    findings = sequence.findings
    everyone = [science, *sequence.library]
    lines = []
    if findings.nods:
        lines.append(f"sky: each of {findings.nods} nods has that of the others")
    filled = sum(int(frames.filled[frames.kept].sum()) for frames in everyone)
    blanked = sum(int(frames.blanked[frames.kept].sum()) for frames in everyone)
    if filled or blanked:
        lines.append(f"bad pixels: {filled} filled, {blanked} made missing")
    centers = science.centers[science.kept]
    star = findings.star
    if star.was_sought:
        jumps = np.ptp(centers, axis=0).max() > _NODDED * sequence.widths.typical
        is_nodded = findings.nods or jumps
        x, y = np.median(centers[:1] if is_nodded else centers, axis=(0, 1))
        when = " in the first frame" if is_nodded else ""
        error = "" if np.isnan(star.error) else f" ± {star.error:.2f} px"
        lines.append(f"star: at ({x:.2f}, {y:.2f}){error}{when}, by {star.method}")
    if findings.registered:
        drift = np.hypot(*(centers - np.median(centers, axis=0)).T)
        lines.append(f"drift: {np.sqrt(np.mean(drift**2)):.2f} px RMS, {drift.max():.2f} at most")
    elif not star.moved:
        lines += _describe_shifts(everyone, np.median(science.stated, axis=(0, 1)))
    if findings.dimmed:
        lines.append(f"cloud: {counted(findings.dimmed, 'faint frame')} scaled to the clear ones")

    for frames in everyone:
        known_as = numbers if frames is science and numbers is not None else range(len(frames.cube))
        by_reason: dict[str, list[int]] = {}
        for number, reason in zip(known_as, frames.reasons):
            if reason:
                by_reason.setdefault(reason.partition(":")[0], []).append(int(number))
        noun = "" if frames is science else "references "
        for reason, rejected in by_reason.items():
            lines.append(f"rejected ({reason}): {noun}{first_few(rejected, most=_MOST_LISTED)}")
    return lines


def _describe_shifts(everyone: list[Frames], center: Array) -> list[str]:
    shifts = np.concatenate([np.hypot(*(each.places - center).T).ravel() for each in everyone])
    moved = int(np.count_nonzero(shifts > SAME_CENTER))
    if not moved:
        return []
    frames = inflected(moved, f"{moved} [frame was|frames were]")
    return [f"centres: {frames} shifted to the median one, by up to {shifts.max():.2f} px"]
