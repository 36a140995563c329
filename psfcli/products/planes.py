"""What preparation did: the fate of each input plane, and the cards that later commands read."""

import json

import numpy as np

from psfcli.arrays import Array
from psfcli.formats.writer import Card, Table
from psfcli.inputs.instruments.own import OwnProduct
from psfcli.inputs.layout import plane_count
from psfcli.inputs.preparing import Prepared
from psfcli.inputs.raw import Group
from psfcli.products.cards import grid_cards, science_cards, sequence_cards, unit_cards
from psfcli.products.provenance import path_text
from psfcli.products.reading import Product

_NOT_READ = "not selected"
_NOT_IN_PRODUCT = -1
_UNITS = {
    "CENTER_X": "pixel",
    "CENTER_Y": "pixel",
    "CENTER_ERR": "pixel",
    "ANGLE": "deg",
    "FILLED": "pixel",
    "BLANKED": "pixel",
}


def preparation_cards(prepared: Prepared) -> list[Card]:
    """The header of a product that holds the frames."""
    star = prepared.sequence.findings.star
    first = prepared.as_read.first
    header = first.header
    error = None if np.isnan(star.error) else star.error
    unsure = star.unsure
    if header.flag("PREPARED") and not star.was_sought:
        error = header.number("CENTERR")
        unsure = header.flag("UNSURE")
    widths = prepared.sequence.widths
    is_rough = header.flag("ROUGHFW") or (widths.is_guess and widths.fwhm)
    spent = first.spent_settings() if isinstance(first, OwnProduct) else []
    return [
        *grid_cards(prepared.sequence.grid),
        *science_cards(first),
        *sequence_cards(prepared),
        *unit_cards(first),
        Card("EXPTIME", prepared.calibrated.seconds, "[s] that the frames are scaled to"),
        Card("PREPARED", True, "the frames have been calibrated, cleaned and centred"),
        Card("CENTERR", error, "[px] 1 sigma error of the star's x and of its y"),
        Card("UNSURE", unsure, "whether the star's place is in doubt"),
        Card("ROUGHFW", True if is_rough else None, "FWHM is a guess from the frames"),
        Card("EARLIER", json.dumps(spent) if spent else None, "settings that made the input"),
    ]


def centring_cards(prepared: Prepared) -> list[Card]:
    """How the star was found, and where it was said to be."""
    science = prepared.sequence.science
    star = prepared.sequence.findings.star
    dx, dy = (science.stated - science.centers)[science.kept, star.channel].mean(axis=0).tolist()
    return [
        Card("STARBY", star.method, "how the star was placed"),
        Card("STARCHAN", int(star.channel), "the channel that it was placed in"),
        Card("STATEDBY", science.origin, "what stated its place"),
        Card("STATEDX", dx, "[px] that place, or the middle, from the star"),
        Card("STATEDY", dy, "[px] that place, or the middle, from the star"),
    ]


def exposures_of(product: Product, *, channel: int) -> dict[str, Array]:
    """The FRAMES of `prepare`, for one channel of the science frames that were read."""
    columns = product.columns("FRAMES", "ROLE", "KEPT", "REASON")
    rows = np.flatnonzero((columns["ROLE"] == "science") & (columns["REASON"] != _NOT_READ))
    if "EXPOSURE" not in columns:  # before version 0.3
        planes = np.arange(len(columns["ROLE"]))
        columns["EXPOSURE"], columns["CHANNEL"] = np.divmod(planes, product.channel_count())
    rows = rows[columns["CHANNEL"][rows] == channel]
    rows = rows[np.argsort(columns["EXPOSURE"][rows])]
    return {name: values[rows] for name, values in columns.items()}


def planes_table(name: str, prepared: Prepared) -> Table:
    """A row for each plane of the science files, then of the references."""
    groups = [prepared.calibrated.science, *prepared.calibrated.library]
    angles = prepared.as_read.angles
    outputs = {each.frames: np.full(len(each.frames.cube), _NOT_IN_PRODUCT) for each in groups}
    for bins in (prepared.sequence.bins, prepared.sequence.library_bins):
        for number, (frames, exposures) in enumerate(bins):
            outputs[frames][exposures] = number
    parts = []
    for group in groups:
        values = _of_frames(group, outputs[group.frames])
        if angles is not None:
            own = angles if group is groups[0] else np.full(len(group.frames.factors), np.nan)
            values["ANGLE"] = (own[:, None], np.nan)
        exposures, channels = group.frames.cube.shape[:2]
        numbers = prepared.numbers if group is groups[0] else np.arange(exposures)
        values["EXPOSURE"] = (numbers[:, None], _NOT_IN_PRODUCT)
        values["CHANNEL"] = (np.arange(channels), _NOT_IN_PRODUCT)
        parts.append(_of_planes(group, values))
    names = sorted(parts[0], key=lambda key: key in ("EXPOSURE", "CHANNEL"))  # new columns go last
    columns = {key: np.concatenate([part[key] for part in parts]) for key in names}
    columns["REASON"] = columns["REASON"].astype(str)
    return Table(name, columns, units=_UNITS)


def _of_frames(group: Group, outputs: Array) -> dict[str, tuple[Array, object]]:
    """Each column's values (time, 1 or wavelength), and its value for a plane that is not read."""
    frames = group.frames
    centers = np.where(frames.blank[:, None, None], np.nan, frames.centers)
    return {
        "CENTER_X": (centers[..., 0], np.nan),
        "CENTER_Y": (centers[..., 1], np.nan),
        "KEPT": (frames.kept[:, None], False),
        "REASON": (frames.reasons[:, None], _NOT_READ),
        "OUTPUT": (outputs[:, None], _NOT_IN_PRODUCT),
        "CENTER_ERR": (frames.errors, np.nan),
        "BRIGHTNESS": (frames.quality.brightness[:, None], np.nan),
        "MISFIT": (frames.quality.misfit[:, None], np.nan),
        "SCALE": (frames.factors[:, None], np.nan),
        "FILLED": (frames.filled, 0),
        "BLANKED": (frames.blanked, 0),
    }


def _of_planes(group: Group, values: dict[str, tuple[Array, object]]) -> dict[str, Array]:
    counts = [plane_count(hdu.reader) for hdu in group.hdus]
    starts = np.cumsum([0, *counts])
    rows = np.concatenate([start + hdu.planes for start, hdu in zip(starts, group.hdus)])
    shown = np.arange(starts[-1])
    if group.frames.role == "reference" and not all(hdu.kept.all() for hdu in group.hdus):
        shown = np.sort(rows.ravel())  # a few frames of an archive's long files
    owners = np.searchsorted(starts, shown, side="right") - 1
    columns = {
        "FILE": np.array([path_text(hdu.reader.file.path) for hdu in group.hdus])[owners],
        "PLANE": shown - starts[owners],
    }
    for name, (known, otherwise) in values.items():
        columns[name] = np.full(len(shown), otherwise, known.dtype)
        columns[name][np.searchsorted(shown, rows)] = known
    columns["ROLE"] = np.full(len(shown), group.frames.role)
    return columns
