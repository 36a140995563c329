"""How the noise at a companion's place compares with that where its copies were planted."""

import numpy as np

from psfcli.arrays import Array
from psfcli.measurement.companions import Companion
from psfcli.measurement.maps import Maps
from psfcli.measurement.planting import Copies
from psfcli.measurement.sources import CLEARANCE

_MOST_UNEVEN = 2  # factor between the scatter at a place and round its ring; more is not believed
_WIDTHS = (5, 10, 20)  # σ in degrees, of the arcs whose copies speak for a place
_SHARES = (0.25, 0.5, 0.75, 0.9, 0.97)  # of the variance, that may follow those copies
_CLEARLY_BETTER = 5  # in log likelihood; even noise gains so much in about one ring of twenty
_LEAST_WEIGHT = 1e-9  # lets the whole ring speak for a place with no copy near


def noisier_by_scatter(companion: Companion, copies: Copies, clean: Maps) -> Array:
    """(copy,): the noise at the companion over that at each, by the scatter of the frames."""
    scatter = clean.scatter_at(np.append(copies.places, companion.place))
    usual = np.median(scatter[np.isfinite(scatter)])
    if not usual > 0:
        return np.ones(len(copies.places))
    shares = np.nan_to_num(scatter / usual, nan=1).clip(1 / _MOST_UNEVEN, _MOST_UNEVEN)
    return shares[-1] / shares[:-1]


def noisier_by_neighbours(place: complex, places: Array, errors: Array, *, fwhm: float) -> Array:
    """(copy,): likewise for a `place`, by the `errors` (quantity, copy) of copies at `places`.

    Beside a disc they can be many times those of the rest of the ring. Discs and speckles repeat
    across the star, so copies count by their angle modulo 180°. The rule is the one that best
    predicts each copy from the others; unless that is clearly better than none, all factors are 1.
    """
    squares = errors[errors.any(axis=1)] ** 2
    everywhere = np.append(places, place)[:, None]
    best = np.ones(len(everywhere))
    if not len(squares):
        return best[:-1]
    squares /= squares.mean(axis=1, keepdims=True)
    turns = np.degrees(np.angle((everywhere / places) ** 2)) / 2
    # The nearest copies share a place's own noise, and a companion has none so near.
    independent = np.abs(everywhere - places) > CLEARANCE * fwhm
    most_likely: float = _CLEARLY_BETTER
    for width in _WIDTHS:
        weights = np.exp(-0.5 * (turns / width) ** 2) * independent + _LEAST_WEIGHT
        nearby = weights @ squares.mean(axis=0) / weights.sum(axis=1)
        for share in _SHARES:
            variances = 1 - share + share * nearby
            likelihood = _log_likelihood(squares, variances[:-1])
            if likelihood > most_likely:
                best = variances
                most_likely = likelihood
    return np.sqrt(best[-1] / best[:-1])


def _log_likelihood(squares: Array, variances: Array) -> float:
    """Of Gaussian errors, with the best scale for each quantity; 0 for `variances` of 1."""
    scales = (squares / variances).mean(axis=1, keepdims=True)
    return float(-np.log(scales * variances).sum() / 2)
