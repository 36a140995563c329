"""Sort the files named or found into science frames, references, side files and the rest."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from psfcli.errors import InputError
from psfcli.io import limits
from psfcli.io.fitsfile import FitsFile, Hdu, looks_like_fits
from psfcli.io.instruments import reader_for
from psfcli.io.instruments.generic import Purpose, Reader
from psfcli.io.instruments.own import Own
from psfcli.settings.base import split_column
from psfcli.settings.commands import InputSettings

_SIDE_WORDS: dict[Purpose, str] = {
    "pixel_scale": r"pxscale|plsc|pixscale|platescale",
    "angles": r"pas?|parangs?|angles?|angs?|derot|rotnth|parallactic",
    "wavelengths": r"wls?|wvs?|lam|lambdas?|lbda|waves?|wavelengths?",
    "scale_factors": r"scal|scales?|scaling",
}
_PSF_WORDS = r"psfs?|unsat"
_REFERENCE_WORDS = r"refs?|references?|psflib|library"
_CALIBRATION_WORDS = r"(master)?(darks?|flats?|bias|sky)|bkg|background|bpm|badpix(els?)?(map)?"
_DERIVED_WORDS = r"err|errors?|i?var|variance|weights?|dq|median|mean"
_TEXT_SUFFIXES = (".txt", ".csv", ".ecsv", ".dat", ".tsv")


@dataclass
class Sorted:
    science: list[Reader] = field(default_factory=list)
    references: list[Reader] = field(default_factory=list)
    side_files: dict[Purpose, list[Path]] = field(default_factory=dict)
    set_aside: dict[Path, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def expand(patterns: Iterable[str]) -> dict[Path, bool]:
    """Each file, and whether it was named outright.

    Folders and globs list theirs in natural order.
    """
    found: dict[Path, bool] = {}
    seen: set[str] = set()
    for pattern in patterns:
        path, named = Path(pattern), False
        if os.path.isdir(pattern):
            paths = _listing(path.iterdir())
            if not any(map(looks_like_fits, paths)):
                raise InputError(
                    f"{pattern}: the folder holds no FITS file. Name the folder that does"
                )
        elif os.path.exists(pattern):
            paths, named = [path], True
        elif not (paths := _listing(matches(path))):
            raise InputError(
                f"{pattern}: no such file or folder, and no file matches it. Check the path"
            )
        for path in paths:
            if (real := os.path.realpath(path)) in seen:
                raise InputError(
                    f"{path}: is given twice, so its frames would count twice. Name it once"
                )
            seen.add(real)
            found[path] = named
    if len(found) > limits.FILES:
        raise InputError(
            f"{len(found)} files are over the limit of {limits.FILES}; split the sequence"
        )
    return found


def matches(pattern: Path) -> list[Path]:
    """In natural order. Brackets in the names of folders that exist are not wildcards."""
    base = next((parent for parent in pattern.parents if os.path.isdir(parent)), Path())
    found = glob.glob(
        os.path.join(glob.escape(str(base)), pattern.relative_to(base)), recursive=True
    )
    return sorted(map(Path, found), key=natural)


def natural(path: Path) -> list[str | int]:
    """A key that puts frame2 before frame10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _listing(paths: Iterable[Path]) -> list[Path]:
    return sorted((p for p in paths if p.is_file() and not p.name.startswith(".")), key=natural)


def _says(path: Path, words: str) -> bool:
    stem = re.sub(r"(\.\w+)?(\.gz|\.fz)?$", "", path.name.lower())
    return any(re.fullmatch(words, word) for word in re.split(r"[^a-z]+", stem))


def sort_inputs(settings: InputSettings) -> Sorted:
    if not settings.inputs:
        raise InputError("no input: name FITS files, a folder or a glob")
    result, library = Sorted(), expand(settings.reference)
    values = [
        getattr(settings, key)
        for key, o in settings.options().items()
        if o.kind.path and not o.argument
    ]
    spoken_for = {
        os.path.realpath(split_column(value)[0]) for value in values if isinstance(value, str)
    }
    spoken_for |= {os.path.realpath(path) for path in library}
    files = expand(settings.inputs)
    others = {
        path: named for path, named in files.items() if os.path.realpath(path) not in spoken_for
    }
    if not others and files.keys() & library.keys():
        raise InputError(
            "the --reference files are the inputs themselves; leave the option out for ADI"
        )
    frames = _frames(others or files, settings, result, science=True)
    by_name = [
        r
        for r in frames
        if r.name in ("generic", "psfcli") and _says(r.file.path, _REFERENCE_WORDS)
    ]
    references = {*by_name, *(reader for reader in frames if reader.is_reference())}
    if len(references) == len(frames):
        references = set()
    elif by_name:
        result.warnings.append(f"taken as RDI references by their names: {_examples(by_name)}")
    result.science = _one_group([r for r in frames if r not in references], settings, result)
    given = _frames(library, settings, result, science=False)
    if library and not given:
        raise InputError("--reference holds no usable frames: " + summarise(result.set_aside))
    result.references = _matching(
        [r for r in frames if r in references] + given, result, bool(given)
    )
    first = result.science[0]
    if not result.references and first.name == "psfcli" and (kept := first.file.named("REFERENCE")):
        result.references = [Own(first.file, kept)]
    return result


def _frames(
    files: dict[Path, bool], settings: InputSettings, result: Sorted, science: bool
) -> list[Reader]:
    """The readers of the files that hold frames of a star. The rest go to `result`."""
    readers: list[Reader] = []
    doubtful: dict[Path, str] = {}
    for path, named in files.items():
        is_fits = looks_like_fits(path) or (
            named and (len(files) == 1 or path.suffix not in _TEXT_SUFFIXES)
        )
        file = FitsFile(path) if is_fits else None
        found = _readers(file, settings) if file else []
        made_by = file.header.text("COMMAND") if file and Own.recognises(file) else ""
        if made_by not in ("", "simulate", "inject"):
            result.set_aside[path] = f"a psfcli {made_by} product"
        elif not found:
            purpose = next((p for p, words in _SIDE_WORDS.items() if _says(path, words)), None)
            if (
                purpose
                and science
                and not _says(path, _REFERENCE_WORDS)
                and (is_fits or path.suffix.lower() in _TEXT_SUFFIXES)
            ):
                result.side_files.setdefault(purpose, []).append(path)
            if _says(path, r"centers?|centres?"):
                result.set_aside[path] = "used only if given as --centers"
            elif is_fits or purpose:
                result.set_aside[path] = "an unused side file" if purpose else "no frames in it"
        elif reason := found[0].unusable():
            result.set_aside[path] = reason
        else:
            readers += found
            if made_by == "inject" and not named:
                doubtful[path] = "a psfcli inject product"
            elif _says(path, _PSF_WORDS) and not found[0].is_reference():
                doubtful[path] = "a PSF, by its name"
            elif _says(path, _CALIBRATION_WORDS):
                doubtful[path] = "calibration, by its name"
            elif _says(path, _DERIVED_WORDS) and found[0].name == "generic":
                doubtful[path] = "not frames, by its name"
    # A name is weak evidence: it sets a file aside only if other frames remain.
    sure = [reader for reader in readers if reader.file.path not in doubtful]
    if not sure:
        doubtful = {path: why for path, why in doubtful.items() if why.startswith("a PSF")}
        sure = [reader for reader in readers if reader.file.path not in doubtful]
    if not sure:
        return readers
    result.set_aside |= doubtful
    if science and (
        psfs := [path for path, reason in doubtful.items() if reason.startswith("a PSF")]
    ):
        result.side_files["psf"] = psfs
    return sure


def _readers(file: FitsFile, settings: InputSettings) -> list[Reader]:
    kind = reader_for(file, settings.instrument)
    images = [hdu for hdu in file.hdus if hdu.holds_frames]
    if settings.hdu is None or not images:
        hdus: list[Hdu] = kind.frame_hdus(file)
    elif not (hdus := [h for h in images if settings.hdu.upper() in (h.name, str(h.index), "ALL")]):
        listed = ", ".join(f"{hdu.index} ({hdu.name or 'unnamed'})" for hdu in images[:8])
        raise file.fault(f"--hdu {settings.hdu} holds no frames. Choose among {listed}")
    return [kind(file, hdu) for hdu in hdus]


def _traits(reader: Reader) -> dict[str, str]:
    ny, nx = reader.hdu.lengths[-2:]
    return {
        "instrument": reader.name,
        "target": reader.target(),
        "filter": reader.band(),
        "optics": reader.optics(),
        "shape": f"{nx}x{ny}",
    }


def _squashed(text: str) -> str:
    return "".join(text.lower().split())


def _selected(reader: Reader, choice: str) -> bool:
    traits, (key, equals, value) = _traits(reader), choice.partition("=")
    if not equals:
        return _squashed(choice) in map(_squashed, traits.values())
    return _squashed(value) in (
        _squashed(traits.get(key.lower(), "\0")),
        _squashed(reader.header.text(key)),
    )


def _one_group(readers: list[Reader], settings: InputSettings, result: Sorted) -> list[Reader]:
    if not readers:
        raise InputError(
            f"no science frames among the inputs: {summarise(result.set_aside)}. Name a "
            "sequence of the star"
        )
    chosen = [r for r in readers if all(_selected(r, choice) for choice in settings.select)]
    groups: dict[tuple[str, ...], list[Reader]] = {}
    for reader in chosen or readers:
        groups.setdefault(tuple(map(_squashed, _traits(reader).values())), []).append(reader)
    if len(groups) > 1 or not chosen:
        traits = [_traits(group[0]) for group in groups.values()]
        keys = [key for key in traits[0] if len({t[key] for t in traits}) > 1] or list(traits[0])
        names = [
            ", ".join(f"{key} {t[key] or 'unstated'}" for key in keys) + f" ({_examples(group)})"
            for t, group in list(zip(traits, groups.values()))[:8]
        ]
        cause = (
            "the inputs are a mix"
            if chosen
            else f"--select {' '.join(settings.select)} matches none"
        )
        raise InputError(
            f"{cause} of: {'; '.join(names)}. Choose with --select "
            f"'{keys[0]}={traits[0][keys[0]]}', "
            "or name the files; another star's frames go in --reference"
        )
    kept = {reader.file.path for reader in chosen}
    result.set_aside |= {r.file.path: "not selected" for r in readers if r.file.path not in kept}
    return chosen


def _matching(references: list[Reader], result: Sorted, required: bool) -> list[Reader]:
    """The references taken through the science frames' filter."""
    band = _squashed(result.science[0].band())
    kept = [r for r in references if not band or _squashed(r.band()) in ("", band)]
    if required and not kept:
        raise InputError(
            f"the --reference frames are in filter {references[0].band()}, the science frames in "
            f"{result.science[0].band()}. Give references in the same filter"
        )
    result.set_aside |= {
        r.file.path: "a reference in another filter" for r in set(references) - set(kept)
    }
    return kept


def _examples(readers: list[Reader]) -> str:
    names = list(dict.fromkeys(reader.file.path.name for reader in readers))
    return ", ".join(names[:2]) + (f" and {len(names) - 2} more" if len(names) > 2 else "")


def summarise(set_aside: dict[Path, str]) -> str:
    """Names and reasons; a long list becomes counts."""
    if len(set_aside) <= 8:
        return (
            ", ".join(f"{path.name} ({reason})" for path, reason in set_aside.items())
            or "no FITS files"
        )
    example = {reason: path.name for path, reason in sorted(set_aside.items(), reverse=True)}
    return ", ".join(
        f"{n} like {example[why]} ({why})" for why, n in Counter(set_aside.values()).items()
    )
