"""Find the candidates in starlight-subtracted images, and make the table that lists them."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from psfcli.arrays import Array, Index, Mask, ratio
from psfcli.detection.false_alarms import (
    field_chances,
    gaussian_sigma,
    null_maps,
    snr_with_negated_angles,
    wrong_sign_doubts,
)
from psfcli.detection.injected import with_injections_named
from psfcli.detection.snr import ImageSnr, SnrMap, noise_pattern, snr_of_sums
from psfcli.detection.time_bins import ApertureHistory, image_history
from psfcli.detection.vetting import (
    BRIGHT,
    SIDE_LOBE,
    UNCHECKED,
    cautions,
    cutouts_at,
    evidence_in_time,
    evidence_of_gaps,
    evidence_of_shape,
    side_lobes,
)
from psfcli.doubts import Doubt, Quantity, total_error, withholding
from psfcli.geometry.sampling import find_peaks, spline_peak
from psfcli.geometry.sky import Grid, sky_offset
from psfcli.runtime.parallel import both

# Columns (candidate,) by their names in the product: the secure first, and else the strongest.
Candidates: TypeAlias = dict[str, Array]

SECURE_BELOW = 0.01  # FAP_FIELD
SECURE = "secure"
DOUBTFUL = "doubtful"
NOISE = "noise"
UNJUDGED = "significance withheld"
OF_FLUXES: tuple[Quantity, ...] = ("flux", "psf")

# The columns that a doubt without an error leaves empty. SEP and PA stay: they are also the place
# in the image, which `measure --at` takes.
WITHHELD: dict[Quantity, tuple[str, ...]] = {
    "center": ("POS_ERR", "PA_ERR", "SEP_ARCSEC", "SEP_ARCSEC_ERR"),
    "north": ("PA_ERR",),
    "scale": ("SEP_ARCSEC", "SEP_ARCSEC_ERR"),
    **dict.fromkeys(OF_FLUXES, ("FLUX", "FLUX_ERR", "FLUX_ERR_NOISE")),
    "significance": ("FAP", "FAP_FIELD", "SIGMA"),
}

# Programs may read the product's table by position, so a new column goes at the end.
_COLUMN_ORDER = (
    "X", "Y", "SEP", "PA", "SNR", "FAP", "FAP_FIELD", "SIGMA", "FLUX", "FLUX_ERR", "POS_ERR",
    "PA_ERR", "APERTURES", "APERTURE_SUM", "CAUTION", "COMPONENTS", "SEP_ARCSEC", "TOP_SHARE",
    "SNR_FIRST", "SNR_SECOND", "WIDTH_MIN", "WIDTH_MAX", "COVERAGE", "EDGE", "MISFIT",
    "FLUX_ERR_NOISE", "SEP_ARCSEC_ERR",
)  # fmt: skip
_LAST_WITHOUT_FLUX = ("POS_ERR", "PA_ERR")

_CLIMB = 0.75  # FWHM: how far a source may lie from its peak in the S/N map
# Of the map's peak, which the S/N at the better position must keep.
_LEAST_SHARE = 0.5
_LEAST_SHARE_IF_FAINT = 0.85
_SAME_SNR = 0.95  # with less, a faint source gets the peak's own, as those of the null maps do
# A place's error in FWHM, along each axis: from noise at S/N 1, and from the shift that
# self-subtraction gives a source however bright.
_NOISE_SHIFT = 0.6
_SUBTRACTION_SHIFT = 0.06


@dataclass(frozen=True, eq=False)
class Detection:
    """`snr` is shaped like the image. `candidates` has the product's columns, by name.

    `cutouts` (candidate, y, x) is what the image holds round each. `doubts` are those that
    were given and any that the search adds, which are its `warnings` too.
    """

    snr: Array
    candidates: Candidates
    cutouts: Array
    warnings: tuple[str, ...]
    doubts: tuple[Doubt, ...] = ()


class _Searched(NamedTuple):
    """What one image gave. `peaks` are columns, some of which are only for this file."""

    snr: Array
    peaks: dict[str, Array]
    nulls: list[Array]
    negated: SnrMap
    coverage: Array


def detect_sources(
    images: Array,
    grid: Grid,
    *,
    fwhm: float,
    threshold: float,
    definition: str = "pooled",
    histories: Iterable[ApertureHistory] | None = None,
    psf_fwhm: float | None = None,
    components: Sequence[int] = (),
    pixel_scale: float | None = None,
    doubts: Sequence[Doubt] = (),
) -> Detection:
    """Search north-up images ([component,] y, x), in which NaN is missing data.

    `histories` has one for each image; without them no candidate can pass every check. Apertures
    are `fwhm` across, and a planet is `psf_fwhm` wide. A source is listed once, from the image that
    shows it best. The candidates' numbers allow for the `doubts`.
    """
    planes = images.reshape(-1, *grid.shape)
    unchecked = histories is None
    if histories is None:
        histories = (image_history(image, grid, fwhm=fwhm) for image in planes)
    # Unlike a loop, a map lets go of each history before the next is made.
    search = functools.partial(_search, fwhm=fwhm, threshold=threshold, definition=definition)
    searched = list(map(search, planes, histories))
    peaks = {
        name: np.concatenate([each.peaks[name] for each in searched]) for name in searched[0].peaks
    }
    plane = np.repeat(np.arange(len(planes)), [len(each.peaks["X"]) for each in searched])
    kept = _distinct(peaks["X"], peaks["Y"], peaks["SNR"], fwhm)
    columns = {name: values[kept] for name, values in peaks.items()}
    plane = plane[kept]

    # A candidate is the best of the images, so a null map is too.
    nulls = [np.fmax.reduce(maps) for maps in zip(*(each.nulls for each in searched))]
    columns["FAP_FIELD"] = field_chances(
        nulls,
        searched[0].coverage,
        grid,
        sigma=columns.pop("pooled sigma"),
        radii=grid.polar(columns["X"], columns["Y"])[0],
        fwhm=fwhm,
    )
    freedom = columns.pop("freedom").astype(int)
    columns["APERTURES"] = freedom + 1
    if components:
        columns["COMPONENTS"] = np.array(components)[plane]
    cutouts = cutouts_at([planes[number] for number in plane], columns["X"], columns["Y"], fwhm)
    columns |= evidence_of_shape(cutouts, psf_fwhm or fwhm)

    shift = np.hypot(_NOISE_SHIFT / columns["SNR"], _SUBTRACTION_SHIFT)
    columns["POS_ERR"] = shift * (psf_fwhm or fwhm)

    best = float(columns.pop("pooled snr").max(initial=threshold))
    own_doubts = wrong_sign_doubts(best, *np.stack([each.negated for each in searched], axis=1))
    doubts = (*doubts, *own_doubts)
    failed = {SIDE_LOBE: columns.pop(SIDE_LOBE), UNCHECKED: np.full(len(kept), unchecked)}
    columns = vetted(columns, grid, freedom=freedom, fwhm=fwhm, failed=failed)
    candidates, rows = candidate_table(
        columns, doubts, threshold=threshold, fwhm=psf_fwhm or fwhm, pixel_scale=pixel_scale
    )
    maps = np.reshape([each.snr for each in searched], images.shape)
    return Detection(maps, candidates, cutouts[rows], tuple(map(str, own_doubts)), doubts)


def _search(
    image: Array, history: ApertureHistory, *, fwhm: float, threshold: float, definition: str
) -> _Searched:
    bins = history.bins
    grid = bins.grid
    variance = noise_pattern(history, fwhm)
    image_snr = ImageSnr(image, grid, fwhm=fwhm, definition=definition, variance=variance)
    coverage = bins.sums().weight
    snr_of = functools.partial(snr_of_sums, grid=grid, fwhm=fwhm)
    snr_map = image_snr.snr_map()

    def peaks() -> dict[str, Array]:
        (x, y), highest = _places(image_snr, snr_map, fwhm=fwhm, threshold=threshold)
        measured = image_snr.at(*highest)
        pooled = image_snr.pooled_at(*highest)
        return {
            "X": x,
            "Y": y,
            "SNR": measured.snr,
            "APERTURE_SUM": image_snr.apertures.at(x - grid.center[0], y - grid.center[1]),
            "freedom": measured.freedom,
            "pooled snr": np.nan_to_num(pooled.snr),
            "pooled sigma": np.nan_to_num(gaussian_sigma(pooled.snr, pooled.freedom)),
            SIDE_LOBE: side_lobes(snr_map, grid, x, y, measured.snr),
            **evidence_in_time(bins, x, y, measured.snr),
            **evidence_of_gaps(np.isfinite(snr_map), coverage, grid, x, y),
        }

    nulls, rest = both(
        lambda: null_maps(bins, image_snr.pooled, snr_of, fwhm),
        lambda: (peaks(), snr_with_negated_angles(bins, snr_of)),
    )
    columns, negated = rest
    return _Searched(snr_map, columns, nulls, negated, coverage)


def _places(image_snr: ImageSnr, snr_map: Array, *, fwhm: float, threshold: float) -> Array:
    """(2, 2, peak): x and y of each source, between pixels; and of where its S/N is taken."""
    places = []
    for pixel in find_peaks(snr_map, threshold=threshold, spacing=fwhm):
        # The S/N map ripples with its noise estimate, so the aperture sums locate the source.
        # Where the noise falls steeply, a faint one's sums err inwards and its S/N outwards.
        top = np.array(spline_peak(image_snr.apertures.sums, *pixel, reach=_CLIMB * fwhm))
        height = snr_map[pixel[1], pixel[0]]
        is_faint = height < BRIGHT
        for place in (top, (top + pixel) / 2, pixel.astype(float)):
            (snr,) = image_snr.at(*place[:, None]).snr
            if snr >= (_LEAST_SHARE_IF_FAINT if is_faint else _LEAST_SHARE) * height:
                is_short = snr < max(threshold, _SAME_SNR * height * is_faint)
                places.append((place, pixel if is_short else place))
                break
    return np.array(places, float).reshape(-1, 2, 2).transpose(1, 2, 0)


def _distinct(x: Array, y: Array, snr: Array, fwhm: float) -> Index:
    """The rows, strongest first, that are over a FWHM from every stronger one."""
    kept: list[int] = []
    for row in np.argsort(-snr, kind="stable"):
        if (np.hypot(x[kept] - x[row], y[kept] - y[row]) > fwhm).all():
            kept.append(int(row))
    return np.array(kept, np.intp)


def verdicts(candidates: Mapping[str, Array]) -> Array:
    """(candidate,): NOISE if that could well make it, else DOUBTFUL with a caution, else SECURE."""
    has_caution = np.char.strip(candidates["CAUTION"].astype(str)) != ""
    chance = candidates["FAP_FIELD"]
    doubtful = has_caution | np.isnan(chance)
    return np.where(chance >= SECURE_BELOW, NOISE, np.where(doubtful, DOUBTFUL, SECURE))


def vetted(
    measured: Mapping[str, Array],
    grid: Grid,
    *,
    freedom: Array,
    fwhm: float,
    failed: Mapping[str, Mask],
) -> Candidates:
    """The `measured` columns, with the places, probabilities and cautions that follow from them.

    They are X, Y, FAP_FIELD, the evidence, and an SNR that follows Student's t with `freedom`
    degrees. `failed` has the caller's own reasons for caution, each with the rows that it is of.
    """
    separation, position_angle = grid.polar(measured["X"], measured["Y"])
    probability = special.stdtr(freedom, -measured["SNR"])
    return {
        **measured,
        "SEP": separation,
        "PA": position_angle,
        "FAP": probability,
        "FAP_FIELD": np.fmax(measured["FAP_FIELD"], probability),
        "SIGMA": gaussian_sigma(measured["SNR"], freedom),
        "CAUTION": cautions(measured, grid, fwhm, more=failed),
    }


def candidate_table(
    peaks: Candidates,
    doubts: Sequence[Doubt],
    *,
    threshold: float,
    fwhm: float,
    pixel_scale: float | None,
) -> tuple[Candidates, Index]:
    """The `vetted` peaks that reach the threshold, as published; and the peak of each row.

    The errors of the `doubts` go into theirs, which so far come from the image alone.
    """

    def error(*quantities: Quantity) -> float:
        return total_error(doubts, *quantities) or 0

    columns = dict(peaks)
    separation = columns["SEP"]
    place_error = columns["POS_ERR"] = np.hypot(columns["POS_ERR"], error("center"))
    columns["PA_ERR"] = np.hypot(np.degrees(ratio(place_error, separation)), error("north"))
    if pixel_scale:
        with_scale = np.hypot(place_error, error("scale") * separation)
        columns["SEP_ARCSEC"] = separation * pixel_scale / 1000
        columns["SEP_ARCSEC_ERR"] = with_scale * pixel_scale / 1000
    if "FLUX" in columns:
        columns["FLUX_ERR_NOISE"] = ratio(columns["FLUX"], columns["SNR"])
        columns["FLUX_ERR"] = np.hypot(columns["FLUX_ERR"], error(*OF_FLUXES) * columns["FLUX"])
    for doubt in withholding(doubts, *WITHHELD):
        for name in columns.keys() & WITHHELD[doubt.quantity]:
            columns[name] = np.full(len(separation), np.nan)
    if np.isnan(error("significance")):
        reasons = [f"{each}; {UNJUDGED}" if each else UNJUDGED for each in columns["CAUTION"]]
        columns["CAUTION"] = np.array(reasons, str)
    offsets = sky_offset(separation, columns["PA"])
    columns["CAUTION"] = with_injections_named(columns["CAUTION"], offsets, doubts, fwhm=fwhm)

    rows = np.lexsort([-columns["SNR"], verdicts(columns) != SECURE])
    rows = rows[columns["SNR"][rows] >= threshold]
    names = sorted(columns, key=_COLUMN_ORDER.index)
    if "FLUX" not in columns:
        names.sort(key=_LAST_WITHOUT_FLUX.__contains__)
    return {name: columns[name][rows] for name in names}, rows
