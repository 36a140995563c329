"""Peaks of a map, and the table of candidates that they become."""

import numpy as np
from scipy import ndimage, special

from psfcli.arrays import Array
from psfcli.geometry.sky import Field


def find_peaks(image: Array, threshold: float, spacing: float) -> Array:
    """Pixels (n, 2) as (x, y), highest first, each the highest within `spacing`."""
    filled = np.where(np.isnan(image), -np.inf, image)
    half = max(1, int(spacing))
    disc = np.hypot(*(np.indices((2 * half + 1,) * 2) - half)) <= max(spacing, 1.5)
    y, x = np.nonzero(
        (filled >= threshold) & (filled == ndimage.maximum_filter(filled, footprint=disc))
    )
    return np.column_stack([x, y])[np.argsort(-filled[y, x], kind="stable")]


def climb(image: Array, x: float, y: float, reach: float) -> tuple[float, float]:
    """The top of an image's cubic spline within `reach` of a point, to 0.01 px."""
    half = int(reach) + 6
    left, low = max(0, round(x) - half), max(0, round(y) - half)
    cut = np.nan_to_num(image[low : round(y) + half + 1, left : round(x) + half + 1]).astype(
        np.float64
    )
    spline = ndimage.spline_filter(cut, mode="mirror")
    best = np.array([y - low, x - left], float)
    steps = np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
    for span in (reach, reach / 10, reach / 100):
        points = best[:, None] + span * steps[:, np.hypot(*steps) <= 1]
        best = points[
            :, ndimage.map_coordinates(spline, points, prefilter=False, mode="mirror").argmax()
        ]
    return float(best[1] + left), float(best[0] + low)


def student_threshold(sigma: float, freedom: Array) -> Array:
    """The t value that is as unlikely as `sigma` is for a Gaussian."""
    return -special.stdtrit(freedom, special.ndtr(-sigma))


def candidate_columns(
    maps: Array,
    field: Field,
    fwhm: float,
    x: Array,
    y: Array,
    snr: Array,
    freedom: Array,
    **more: Array,
) -> dict[str, Array]:
    """Strongest first.

    FAP is for one position; FAP_FIELD for any resolution element of the `maps`.
    """
    separation, position_angle = field.polar(x, y)
    chance = special.stdtr(freedom, -snr)
    trials = max(1.0, np.count_nonzero(np.isfinite(maps)) / (np.pi * fwhm**2 / 4))
    columns = {"X": x, "Y": y, "SEP": separation, "PA": position_angle, "SNR": snr, "FAP": chance}
    columns |= {
        "FAP_FIELD": -np.expm1(trials * np.log1p(-chance.clip(max=0.999))),
        "SIGMA": -special.ndtri(chance.clip(1e-300)),
    }
    order = np.argsort(-snr, kind="stable")
    columns |= more | {"CAUTION": _cautions(np.isfinite(maps).sum(axis=0) > 0, fwhm, x, y, snr)}
    return {name: values[order] for name, values in columns.items()}


def _cautions(known: Array, fwhm: float, x: Array, y: Array, snr: Array) -> Array:
    """Where the noise is not that of the rest of the ring."""
    depth = ndimage.distance_transform_edt(np.pad(known, 1))
    at_edge = ndimage.map_coordinates(depth, [y + 1, x + 1], order=0) <= fwhm
    outshone = [
        (np.hypot(x - px, y - py) < 3 * fwhm)[snr > 3 * own].any() for px, py, own in zip(x, y, snr)
    ]
    return np.where(outshone, "near a brighter source", np.where(at_edge, "at the edge", ""))
