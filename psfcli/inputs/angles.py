"""Each exposure's angle θ: turning its frame counter-clockwise by θ puts north up.

The numbers come from an option, else a side file, else the headers. They are put in degrees,
changed by --negate-angles and --angle-offset, compared with the WCS, and given true north.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from psfcli.arrays import Array
from psfcli.detection.injected import with_injections_turned
from psfcli.doubts import UNKNOWN, Doubt
from psfcli.errors import InputError
from psfcli.geometry.sky import angle_between, total_rotation
from psfcli.inputs.draft import Draft
from psfcli.inputs.facts import Fact
from psfcli.inputs.files import natural
from psfcli.inputs.instruments import sphere
from psfcli.inputs.instruments.generic import Reader
from psfcli.inputs.layout import Subset, per_exposure
from psfcli.inputs.side_files import read_angles, read_table
from psfcli.inputs.sorting import example_files
from psfcli.inputs.units import GIVE_ANGLE_UNIT, degrees
from psfcli.inputs.wcs import cd_matrix
from psfcli.phrases import counted
from psfcli.settings.base import is_keyword, split_column

# Degrees.
_NO_ANGLE = 999  # from here on, values are marks for missing data
_SAME_ANGLE = 0.01
_SAME_ROLL = 1.0  # a WCS may be skewed, or be for the start of the exposure
_NO_ROTATION = 0.1  # it moves a planet by a fifth of a pixel, 100 px from the star
_OTHER_ANGLE = 10
_SPHERE_TRUE_NORTH = (1.5, 2.0)  # the sizes that its calibrations have given

_DEGREES_IN = {"deg": 1.0, "rad": math.degrees(1)}
_SAME_ROTATION = 3  # a factor, far below the 57 between the two units
_MOST_ROLLS = 3
_MOST_RADIANS = 1.25 * math.pi  # that the field turns by in a night
_NORTH_REMEDY = "--north-error replaces this"


def find_angles(draft: Draft, subset: Subset) -> Array:
    """θ (time,) of the subset's exposures, in degrees. Raises InputError if one is missing."""
    from_side_file = _from_side_files(draft, subset)
    fact, one_a_file = from_side_file or _from_headers(draft, subset)
    draft.take("angles", dataclasses.replace(fact, doubts=()))
    _check_values(fact, draft, subset)
    from_user = bool(from_side_file or draft.settings.angles)
    _settle_inherited_doubts(draft, is_replaced=bool(from_side_file))
    read = _in_degrees(draft, subset, fact, from_user=from_user)
    if one_a_file:
        draft.warnings.append(f"{one_a_file}; if the field turned, give --angles, one a frame")
        draft.doubts += _rotation_within_files(read[subset.exposures], one_a_file)

    read = read[subset.exposures]
    angles = _adjusted(draft, read)
    if not from_side_file:
        angles = _checked_by_wcs(draft, subset, read=read, adjusted=angles)
    angles = _with_true_north(draft, angles, fact.doubts)
    if from_user and not any(doubt in sphere.NORTH_MARKS for doubt in fact.doubts):
        draft.doubts += _difference_from_headers(draft, subset, angles)
    if any(doubt.quantity == "injected" for doubt in draft.doubts):
        _follow_injections(draft, subset, angles)
    return angles


def _follow_injections(draft: Draft, subset: Subset, angles: Array) -> None:
    """Planets were placed by the product's own angles, and turn with the sky under any others."""
    with contextlib.suppress(InputError):  # other files among the inputs may have no angles
        own = _from_headers(draft, subset)[0].value[subset.exposures]
        turn = np.angle(np.exp(1j * np.radians(angles - own)).mean(), deg=True)
        if np.isfinite(turn):
            draft.doubts = with_injections_turned(draft.doubts, float(turn))


# The numbers, as the files hold them. Each source gives those (time,) of the whole sequence, and
# the cause if it has only one for all of a file's frames.


def _from_side_files(draft: Draft, subset: Subset) -> tuple[Fact[Array], str] | None:
    """From the side file that is named or found; or from one found for each cube."""
    named = draft.settings.angles
    if named and is_keyword(named):
        return None
    if not named and (joined := _from_file_of_each_cube(draft, subset.counts)):
        return joined, ""
    source = named or draft.side_file("angles")
    if not source:
        return None
    draft.record_file(source, "angles")
    if named:
        fact = read_angles(source, paths=draft.paths)
    else:
        fact = draft.first.side_file_angles(Path(source), draft.paths)
    fact = _as_its_pipeline_meant(draft, fact, str(source), draft.paths)
    order_in_doubt = sorted(draft.paths, key=natural) != sorted(draft.paths)
    if order_in_doubt and not read_table(source).columns[0].files:
        first = ", ".join(path.name for path in draft.paths[:3])
        fact = fact.warning(
            "the files sort differently by number and by letter; "
            f"{fact.origin} was matched to them in the order {first}, ... "
            "A column of file names in it would settle this"
        )
    angles = _one_per_exposure(fact.value, sum(subset.counts), len(subset.channels))
    cause = ""
    if len(angles) == len(subset.counts) > 1 and max(subset.counts) > 1:
        cause = f"{fact.origin} has one angle a file, which all its frames were given"
        angles = np.repeat(angles, subset.counts)
    return dataclasses.replace(fact, value=angles), cause


def _from_file_of_each_cube(draft: Draft, counts: list[int]) -> Fact[Array] | None:
    """From files such as angles_1 and angles_2, if they match cube_1 and cube_2."""
    paths = draft.sorted.side_files.get("angles", [])
    if len(paths) < 2 or len(paths) != len(counts):
        return None
    for path in paths:
        draft.record_file(path, "angles")
    facts = [_as_its_pipeline_meant(draft, read_angles(path), str(path), ()) for path in paths]
    numbers = [re.findall(r"\d+", path.name) for path in paths]
    cube_numbers = [re.findall(r"\d+", path.name) for path in draft.paths]
    lengths = [len(fact.value) for fact in facts]
    if not all(numbers) or numbers != cube_numbers or lengths != counts:
        return None
    return _joined(np.concatenate([fact.value for fact in facts]), facts)


def _as_its_pipeline_meant(
    draft: Draft, read: Fact[Array], source: str, paths: Sequence[Path]
) -> Fact[Array]:
    """SPHERE's pipelines write θ in parts, or with the other sign."""
    fact = sphere.whole_angles(read, source, paths)
    minus = sphere.data_center_angles(fact, Path(split_column(source)[0]), draft.first)
    if minus and draft.settings.negate_angles:
        cause = "--negate-angles reverses the Data Center's angles, whose sign is already put right"
        reversal = Doubt("angles", UNKNOWN, cause, "leave it out")
        return minus.warning(str(reversal)).doubting(reversal)
    if minus is None and "rotnth" in Path(source).name:  # a copy whose sign was put right
        return fact.doubting(sphere.WITH_TRUE_NORTH)
    return minus or fact


def _from_headers(draft: Draft, subset: Subset) -> tuple[Fact[Array], str]:
    """Files that are dropped need no angle, and get NaN."""
    keyword = draft.settings.angles
    facts = []
    values = []
    by_file: dict[Path, list[tuple[Reader, int, Array]]] = {}
    for reader, kept in zip(draft.science, subset.by_hdu):
        angles = np.full(1, np.nan)
        if kept.any():
            facts.append(_by_name(reader, keyword) if keyword else reader.angles(len(kept)))
            angles = _one_per_exposure(facts[-1].value, len(kept), len(subset.channels))
            by_file.setdefault(reader.file.path, []).append((reader, len(kept), angles))
        values.append(angles)
    fact = _joined(per_exposure(draft.science, values, subset.counts, what="angles"), facts)
    if coarse := [hdus[0][0] for hdus in by_file.values() if _has_one_angle_for_many(hdus)]:
        return fact, f"{fact.origin} gives one angle for all the frames of {example_files(coarse)}"
    return fact, ""


def _by_name(reader: Reader, key: str) -> Fact[Array]:
    column = reader.values(key, "--angles")
    return degrees(column, f"keyword {key}", is_card=reader.keyword(key) is not None)


def _joined(angles: Array, facts: list[Fact[Array]]) -> Fact[Array]:
    """Any that state no unit are taken to be in degrees, if others are."""
    is_known = any(fact.unit == "known" for fact in facts)
    return Fact(
        angles,
        "; ".join(dict.fromkeys(fact.origin for fact in facts)),
        warnings=tuple(warning for fact in facts for warning in fact.warnings),
        doubts=tuple(doubt for fact in facts for doubt in fact.doubts),
        unit="known" if is_known else facts[0].unit,
    )


def _one_per_exposure(angles: Array, exposures: int, channels: int) -> Array:
    """Angles that are listed frame by frame, as pyKLIP has them, reduced to one an exposure."""
    if len(angles) != exposures * channels:
        return angles
    differ_by_channel = np.ptp(angles.reshape(exposures, channels), axis=1).any()
    return angles if differ_by_channel else angles[::channels]


def _has_one_angle_for_many(hdus: list[tuple[Reader, int, Array]]) -> bool:
    """Of one file's HDUs, each with its number of exposures and its stated angles."""
    reader, _, first = hdus[0]
    if reader.field_is_fixed():
        return False
    if any(count > 1 and len(angles) == 1 for _, count, angles in hdus):
        return True
    # Extensions of one frame each may all inherit the primary header's keyword.
    return len(hdus) > 1 and all(np.array_equal(angles, first[:1]) for _, _, angles in hdus)


def _rotation_within_files(angles: Array, cause: str) -> list[Doubt]:
    """A file's one angle may be for its start, middle or end.

    A few are a telescope's rolls, which hold throughout.
    """
    steps = angle_between(angles[1:], angles[:-1])
    steps = steps[steps > 0]
    if len(steps) < _MOST_ROLLS:
        return []
    return [Doubt("north", float(np.median(steps)) / 2, cause, "give --angles, one a frame")]


def _check_values(fact: Fact[Array], draft: Draft, subset: Subset) -> None:
    angles = fact.value
    if len(angles) != sum(subset.counts):
        shares = [f"{n} in {each.file.path.name}" for each, n in zip(draft.science, subset.counts)]
        if len(shares) > 4:
            shares = [*shares[:2], "...", *shares[-2:]]
        remedy = "Give --angles, one a frame, or name only the right files"
        if len(angles) == sum(subset.counts) + 1 and angles[0] == 0:
            remedy = f"If the first, 0, is a heading such as pandas writes, remove it. {remedy}"
        raise InputError(
            f"{fact.origin}: {counted(len(angles), 'angle')} "
            f"for {counted(sum(subset.counts), 'frame')} ({', '.join(shares)}). {remedy}"
        )
    wild = np.flatnonzero(~(np.abs(angles) < _NO_ANGLE) & subset.exposures)
    if len(wild):
        raise InputError(
            f"{fact.origin}: {angles[wild[0]]:g}, for frame {wild[0]}, "
            "is not an angle in degrees. "
            f"Mend it, or give other --angles or --drop-frames {wild[0]}"
        )


# Degrees or radians.


def _in_degrees(draft: Draft, subset: Subset, fact: Fact[Array], *, from_user: bool) -> Array:
    """(time,). Numbers with no unit that could be radians are doubted, unless the files tell."""
    given = draft.settings.angle_unit
    values = fact.value
    kept = values[subset.exposures]
    if fact.unit == "known":
        if given == "rad":
            draft.warnings.append(f"--angle-unit was not used: the unit of {fact.origin} is known")
        return values
    if given:
        draft.origins["angles"] += f", in {given} by --angle-unit"
        return values * _DEGREES_IN[given]
    are_whole = np.array_equal(kept, np.rint(kept))  # as no measured radians are
    # Radians that were unwrapped may run past 2π, but start within it.
    is_past = np.abs(kept).max() > 2 * np.pi
    if are_whole or (is_past and (abs(kept[0]) > 2 * np.pi or np.ptp(kept) > _MOST_RADIANS)):
        return values
    ask_headers = from_user and fact.unit == "unstated"  # a card cannot vouch for itself
    if shown := _unit_shown(draft, subset, values, ask_headers=ask_headers):
        draft.origins["angles"] += f", in {shown.value} by {shown.origin}"
        if shown.value == "rad":
            draft.warnings.append(f"{fact.origin} was read as radians, to match {shown.origin}")
        return values * _DEGREES_IN[shown.value]
    if fact.unit == "unstated" or not draft.first.diameter:  # a known instrument's are degrees
        cause = f"the angles of {fact.origin} were read as degrees, but could be radians"
        rotates = np.degrees(np.ptp(kept)) > _NO_ROTATION
        doubt = Doubt("angles" if rotates else "north", UNKNOWN, cause, GIVE_ANGLE_UNIT)
        draft.warnings.append(str(doubt))
        draft.doubts.append(doubt)
    return values


def _unit_shown(
    draft: Draft, subset: Subset, values: Array, *, ask_headers: bool
) -> Fact[str] | None:
    """The unit in which `values` (time,) agree with what else the frames' files say, if one does.

    How far the field rotates tells best, since it needs no convention of sign or zero. Failing
    that, the angles themselves may agree.
    """

    def of_exposures(angles_of: Callable[[Reader, int], Array]) -> Array:
        """NaN for the exposures of which it says nothing."""
        known = np.full(len(values), np.nan)
        starts = np.cumsum([0, *subset.counts])
        for reader, count, start in zip(draft.science, subset.counts, starts):
            with contextlib.suppress(InputError):
                angles = angles_of(reader, count)
                known[start : start + len(angles)] = angles
        return np.where(subset.exposures, known, np.nan)  # dropped frames may have any

    evidence = {"the time and site": of_exposures(Reader.parallactic_angles)}
    if ask_headers:
        evidence["the headers' angles"] = of_exposures(_first_header_angle)
    # A WCS that does not turn is too often a placeholder for its own roll to count.
    rolls = {"the WCS": of_exposures(lambda reader, _: np.array([_roll(reader)]))}
    for agree, sources in ((_rotate_alike, evidence | rolls), (_coincide, evidence)):
        for origin, angles in sources.items():
            known = np.isfinite(angles)
            if known.any() and (unit := agree(values[known], angles[known])):
                return Fact(unit, origin)
    return None


def _first_header_angle(reader: Reader, count: int) -> Array:
    """(1,). A cube that was put together from several files may keep the header of the first."""
    fact = reader.angles(count)
    return np.full(1, np.nan) if fact.unit == "unstated" else fact.value[:1]


def _rotate_alike(values: Array, angles: Array) -> str | None:
    """The only unit in which `values` (n,) span about as much as the true `angles` (n,)."""
    rotation = total_rotation(angles)
    fitting = [
        unit
        for unit, size in _DEGREES_IN.items()
        if rotation / _SAME_ROTATION < total_rotation(values * size) < rotation * _SAME_ROTATION
    ]
    return fitting[0] if rotation > _NO_ROTATION and len(fitting) == 1 else None


def _coincide(values: Array, angles: Array) -> str | None:
    """The unit in which they are the same, if in the other they are far off. Zero tells nothing."""
    off = {unit: angle_between(values * size, angles).max() for unit, size in _DEGREES_IN.items()}
    nearer, farther = sorted(off, key=lambda unit: off[unit])
    is_clear = off[nearer] < _SAME_ROLL and off[farther] > _OTHER_ANGLE
    return nearer if is_clear and angle_between(angles, 0).max() > _SAME_ROLL else None


def _settle_inherited_doubts(draft: Draft, *, is_replaced: bool) -> None:
    """A product holds its angles as they were read, and their doubts, until they are replaced."""
    unit = draft.settings.angle_unit
    of_unit = [doubt for doubt in draft.doubts if doubt.remedy == GIVE_ANGLE_UNIT]
    if is_replaced:
        draft.doubts = [doubt for doubt in draft.doubts if doubt.quantity != "angles"]
    elif of_unit and unit == "rad":
        raise draft.first.file.fault(
            "was made with its angles read as degrees. Make it again with --angle-unit rad"
        )
    if is_replaced or unit:
        draft.doubts = [doubt for doubt in draft.doubts if doubt not in of_unit]


# Sign, zero and true north.


def _adjusted(draft: Draft, angles: Array) -> Array:
    settings = draft.settings
    if settings.negate_angles:
        angles = -angles
        draft.origins["angles"] += ", negated"
    if settings.angle_offset:
        draft.origins["angles"] += f", {settings.angle_offset:+g}°"
    return angles + settings.angle_offset


def _checked_by_wcs(draft: Draft, subset: Subset, *, read: Array, adjusted: Array) -> Array:
    """θ (time,): the `adjusted` angles, unless an HDU's WCS fits neither those nor the ones `read`.

    A WCS that turns from exposure to exposure is then followed, unless options set the angles. A
    known instrument's rule is trusted over its WCS, as for the parity.
    """
    settings = draft.settings
    if draft.first.diameter and not settings.angles:
        return adjusted
    counts = [np.count_nonzero(kept) for kept in subset.by_hdu]
    starts = np.cumsum(counts)[:-1]
    rolls = [_roll(reader) for reader in draft.science]
    hdus = zip(draft.science, rolls, np.split(read, starts), np.split(adjusted, starts))
    for reader, roll, own, final in hdus:
        if np.isnan(roll) or not len(own):
            continue
        # A cube's WCS may be for any moment of it.
        slack = _SAME_ROLL + angle_between(own[1:], own[:-1]).max(initial=0)
        if angle_between(np.append(own, final), roll).min() <= slack:
            continue
        cause = (
            f"the angle of {reader.file.path.name} is {final[0]:.1f}° "
            f"({draft.origins['angles']}), but its WCS is rolled by {roll:.1f}°"
        )
        by_wcs = np.repeat(rolls, counts)
        is_set = settings.angles or settings.angle_offset or settings.negate_angles
        turns = angle_between(by_wcs, by_wcs[0]).max() > _SAME_ROLL  # never, with a NaN
        if turns and max(counts) == 1 and not is_set:
            draft.warnings.append(f"{cause}, which was followed; --angles KEYWORD overrides it")
            draft.origins["angles"] = "the WCS"
            return by_wcs
        remedy = "if the WCS is right, give --angle-offset, --negate-angles or other --angles"
        draft.warnings.append(f"{cause}; {remedy}")
        draft.doubts.append(Doubt("north", UNKNOWN, cause, f"{remedy}; else --north-error"))
        break
    return adjusted


def _roll(reader: Reader) -> float:
    """θ by its WCS, or NaN."""
    matrix = cd_matrix(reader.header)
    if matrix is None or not matrix[:, 1].any():
        return np.nan
    return float(np.degrees(np.arctan2(matrix[0, 1], matrix[1, 1])))


def _with_true_north(draft: Draft, angles: Array, doubts: Sequence[Doubt]) -> Array:
    """θ (time,), from `angles` that came with some `doubts`. The errors of north are noted."""
    offset = draft.settings.angle_offset
    draft.doubts += [doubt for doubt in doubts if doubt not in sphere.NORTH_MARKS]
    if sphere.WITHOUT_TRUE_NORTH in doubts and not offset:
        angles = angles + sphere.TRUE_NORTH
        draft.origins["angles"] += f", {sphere.TRUE_NORTH:+}°"
        draft.warnings.append(f"{sphere.WITHOUT_TRUE_NORTH}, so {sphere.TRUE_NORTH}° was added")
    least, most = _SPHERE_TRUE_NORTH
    if sphere.WITH_TRUE_NORTH in doubts and least <= abs(offset) <= most:
        cause = "these SPHERE angles already include true north"
        twice = Doubt("north", abs(offset), cause, "leave out --angle-offset")
        draft.warnings.append(str(twice))
        draft.doubts.append(twice)

    name = draft.first.name
    calibration = draft.first.astrometry()
    if not calibration and any(doubt in sphere.NORTH_MARKS for doubt in doubts):
        name, calibration = sphere.Sphere.name, sphere.RECORD.calibration("", None)
    if calibration:
        cause = f"the calibration of {name.upper()}'s north"
        draft.doubts.append(Doubt("north", calibration.north_error, cause, _NORTH_REMEDY))
    if calibration and (distortion := draft.first.record.distortion):
        cause = f"{name.upper()}'s distortion is not corrected"
        draft.doubts.append(Doubt("north", math.degrees(distortion), cause, _NORTH_REMEDY))
    return angles


def _difference_from_headers(draft: Draft, subset: Subset, angles: Array) -> list[Doubt]:
    """The error of a user's angles covers the header's; or else true north, which they may lack."""
    calibration = draft.first.astrometry()
    if not calibration:
        return []
    error = 0 if draft.settings.angle_offset else abs(calibration.north)
    cause = "the angles given may lack true north"
    with contextlib.suppress(InputError):
        if subset.exposures[0]:
            count = subset.counts[0]
            error = float(np.min(angle_between(angles[:count], draft.first.angles(count).value[0])))
            cause = "the angles given differ from the headers'"
    return [Doubt("north", error, cause, _NORTH_REMEDY)] if error > _SAME_ANGLE else []
