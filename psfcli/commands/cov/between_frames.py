"""`cov --kind frames`: a matrix for each zone, and the frames that are unlike the rest."""

import dataclasses

import numpy as np

from psfcli.arrays import Array, Index, Mask, pieces
from psfcli.commands.cov.region import (
    Planes,
    factor_hdus,
    read_planes,
    resolve_zones,
    stream_region,
)
from psfcli.covariance import Moments
from psfcli.covariance.ratings import Ratings, rate_frames
from psfcli.errors import InputError
from psfcli.formats.writer import Extension, Image, Table
from psfcli.geometry.zones import Zone
from psfcli.inputs.files import hash_files
from psfcli.inputs.manifest import Manifest, read_manifest
from psfcli.phrases import counted, inflected
from psfcli.products.cards import science_cards
from psfcli.products.frames import frames_table
from psfcli.products.writing import Outcome, finish, write_product
from psfcli.runtime.context import Context
from psfcli.settings.commands import CovSettings

_MATRICES_PER_ZONE = 3  # its scatter, its covariance and its factor
_WORKING_MATRICES = 3
_VALUES_AT_ONCE = 2**21
_MOST_ODDNESS = 1e6  # in the table, where a blank frame's infinity would upset a plot
_MOST_LISTED = 20


def run(settings: CovSettings, context: Context) -> Outcome:
    """Write each zone's covariance (frame, frame), with the pixels as samples."""
    manifest = read_manifest(settings)
    count = sum(hdu.exposures for hdu in manifest.science + manifest.library)
    zone_count = settings.annuli * settings.sectors
    context.workspace.require(
        8 * count**2 * (_MATRICES_PER_ZONE * zone_count + _WORKING_MATRICES),
        purpose=f"the {_describe(count, zone_count)}",
        remedy="Use fewer frames or zones",
    )
    planes = read_planes(manifest, settings, context)
    manifest = planes.manifest
    settings, zones = resolve_zones(dataclasses.replace(settings, kind="frames"), manifest.grid)
    moments = _zone_moments(planes, zones, settings, context)
    covariances = np.array([each.covariance for each in moments])
    ratings = rate_frames(covariances)

    zone_columns = {
        "ANNULUS": [zone.annulus for zone in zones],
        "SECTOR": [zone.sector for zone in zones],
        "INNER": [zone.inner for zone in zones],
        "OUTER": [zone.outer for zone in zones],
        "COUNT": [each.count for each in moments],
    }
    frame_columns = {
        "CORRELATION": ratings.correlation,
        "RMS": ratings.rms,
        "ODDNESS": ratings.oddness.clip(max=_MOST_ODDNESS),
        "OUTLIER": ratings.outliers.astype(int),
    }
    extensions: list[Extension] = [
        Image.of("MEAN", np.array([each.mean for each in moments]), dtype="f8"),
        Table("ZONES", zone_columns),
        frames_table(manifest, more=frame_columns),
    ]
    if settings.factor:
        extensions += factor_hdus(settings.factor, moments, covariances.shape)
    files = hash_files(manifest.roles, context)
    primary = Image.of("PRIMARY", covariances, cards=science_cards(manifest.first), dtype="f8")
    write_product(settings, primary, extensions, files, context)
    outliers = np.flatnonzero(ratings.outliers)

    description = _describe(manifest.exposures, len(zones))
    summary = [f"{description}; frames unlike the rest: {len(outliers) or 'none'}"]
    if manifest.steps:
        summary.insert(0, "; ".join(manifest.steps))
    if len(outliers):
        summary += _outlier_lines(outliers, ratings, manifest)
    return finish(settings, files, context, summary=summary)


def _describe(frames: int, zones: int) -> str:
    return f"covariance of {counted(frames, 'frame')} in {counted(zones, 'zone')}"


def _zone_moments(
    planes: Planes, zones: list[Zone], settings: CovSettings, context: Context
) -> list[Moments]:
    pixels = np.concatenate([zone.pixels for zone in zones])
    values, complete = _read_values(planes, pixels, settings, context)
    edges = np.cumsum([0, *(len(zone.pixels) for zone in zones)])

    def of_zone(number: int) -> Moments:
        columns = edges[number] + np.flatnonzero(complete[edges[number] : edges[number + 1]])
        if len(columns) < 2:
            raise InputError(
                f"zone {number} has {counted(len(columns), 'pixel')} that all frames share. "
                "Use fewer --annuli or --sectors"
            )
        moments = Moments.empty(len(values))
        with context.stage("covariance"):
            for piece in pieces(len(columns), _VALUES_AT_ONCE // len(values)):
                moments = moments.add_block(values[:, columns[piece]].T)
        return moments

    return context.pool.map(of_zone, range(len(zones)))


def _read_values(
    planes: Planes, pixels: Index, settings: CovSettings, context: Context
) -> tuple[Array, Mask]:
    """The values (frame, pixel), and which pixels every frame has. All-NaN frames become zero."""
    manifest = planes.manifest
    values = context.workspace.empty((manifest.exposures, len(pixels)), dtype=np.float64)
    blank = np.zeros(manifest.exposures, bool)
    gaps = np.zeros(len(pixels), bool)
    for numbers, rows in stream_region(planes, manifest.grid, pixels, settings, context):
        blank[numbers] = np.isnan(rows).all(axis=1)
        rows[blank[numbers]] = 0
        gaps |= np.isnan(rows).any(axis=0)
        values[numbers] = rows
    if blank.all():
        raise InputError("every frame is NaN in the region. Check the files, --inner and --outer")
    if gaps.any() or blank.any():
        left_out = inflected(gaps.sum(), "pixel[|s] that some frames lack [was|were] left out")
        zeroed = inflected(blank.sum(), "all-NaN [frame counts|frames count] as zero")
        context.warn(f"{gaps.sum()} {left_out}; {blank.sum()} {zeroed}")
    return values, ~gaps


def _outlier_lines(outliers: Index, ratings: Ratings, manifest: Manifest) -> list[str]:
    names = [hdu.reader.file.path.name for hdu in manifest.science for _ in range(hdu.exposures)]
    oddest_first = outliers[np.argsort(-ratings.oddness[outliers])]
    lines = ["  frame  correlation        rms  oddness  file"]
    for frame in oddest_first[:_MOST_LISTED]:
        lines.append(
            f"  {frame:5}  {ratings.correlation[frame]:11.5f}  {ratings.rms[frame]:9.4g}"
            f"  {ratings.oddness[frame]:7.1f}  {names[frame]}"
        )
    return lines
