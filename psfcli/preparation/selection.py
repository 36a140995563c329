"""Frame selection: which exposures to leave out, and which are dimmed by cloud."""

import math
from typing import NamedTuple

import numpy as np

from psfcli.arrays import (
    SIGMA_PER_MAD,
    Array,
    Index,
    Mask,
    evenly_chosen,
    finite_median,
    ratio,
)
from psfcli.geometry.sky import total_rotation
from psfcli.preparation.median_frame import SpeckleFit

BLANK = "blank"
REPEATED = "a duplicate"
COPY = "a copy of a science frame"
NO_STAR = "no star found"
CHANNELS_JUDGED = 3

_LOST = 0.5  # of the usual speckles; the shift of such a frame means nothing
_SHIFT_SIGMAS = 3  # by which the shifts must exceed their errors
_FEWEST = 5  # exposures, to say what is usual
_LARGEST_ERROR = 0.15  # of the speckles' brightness; with more, the frames share no pattern
# A bad exposure is both so many times from the usual one, and outside the sequence's own spread.
MOST_MISFIT = 1.8
MOST_GAIN = 1.3
_SIGMAS = 4
_LEAST_ROTATION = 0.5  # of the whole, that the exposures which are left must keep

CLEAREST = 0.2  # of the exposures, which say how bright the star is in a clear sky
_CLEAR = 0.8  # of that; speckles alone vary by 6% RMS
_LEVEL_ERROR = 0.05  # of the clear sky, which is told by speckles that vary
_GAIN_SIGMAS = 12
_MOST_FRAMES = 0.6
_THIN_CLOUD = 0.9
_CLOUD_SIGMAS = 8  # speckles change together, so that sound frames reach 7
_BY_SPECKLES = 1.9  # times their scatter; about one clear sequence in a hundred loses more
_THICK_CLOUD = 0.5  # an exposure that is fainter is too noisy to be worth scaling up
_LOSS_THAT_MATTERS = 0.03  # of a planet's mean flux
_FAINT = 0.1  # speckles that show no star


class Quality(NamedTuple):
    """Each (time,). The speckles' `brightness` and `misfit`, and the `halo`, are over the usual.

    `error` and `changes` are as in a SpeckleFit; large where the speckles are few and fickle.
    """

    brightness: Array
    halo: Array
    misfit: Array
    blank: Mask
    repeated: Mask
    lost: Mask
    error: float = 0
    changes: float = 0


class Verdicts(NamedTuple):
    """Each (time,): why an exposure is left out or "", and the share of its light that cloud left.

    `flux_error` is that of the clear sky's level, as a fraction. `thin_cloud` is the share of a
    planet's flux that may be lost all the same, to cloud that is too thin to be scaled for.
    """

    reasons: Array
    transmission: Array
    flux_error: float = 0
    warning: str = ""
    thin_cloud: float = 0


def judged_channels(count: int) -> list[int]:
    """The few of so many channels that speak for an exposure. The ends of a band may be blank."""
    inner = np.arange(count)[1:-1] if count > CHANNELS_JUDGED else np.arange(count)
    return inner[evenly_chosen(len(inner), most=CHANNELS_JUDGED)].tolist()


def quality_of(
    channels: list[SpeckleFit], *, factors: Array, blank: Mask, repeated: Mask
) -> Quality:
    """By the median of some channels. `factors` (time,) have scaled the exposures."""
    live = ~blank & ~repeated

    def over_usual(values: list[Array]) -> Array:
        series = np.array(values)
        usual = finite_median(series[:, live].T)[:, None] if live.any() else 1
        return finite_median(ratio(series, usual))

    # A short exposure is noisier, and no worse for that.
    scatter = over_usual([each.scatter / np.maximum(factors, 1) for each in channels])
    patterned = [each for each in channels if has_pattern(each, live)]
    if not patterned:
        unknown = np.full(len(blank), np.nan)
        return Quality(unknown, unknown, scatter, blank, repeated, np.zeros(len(blank), bool))
    brightness = over_usual([each.speckles for each in patterned])
    halo = over_usual([each.halo for each in patterned])
    # Cloud dims the speckles and what they leave alike; poor seeing dims only the former.
    misfit = over_usual([ratio(scatter, brightness)])
    lost = np.fmax(brightness, halo) < _FAINT
    error = float(np.median([_relative(each.error, each, live) for each in patterned]))
    changes = float(np.median([_relative(each.changes, each, live) for each in patterned]))
    return Quality(brightness, halo, misfit, blank, repeated, lost & live, error, changes)


def drift_of(fit: SpeckleFit, live: Mask) -> float:
    """The RMS shift of the `live` frames along each axis, beyond its errors; NaN if unknown."""
    known = live & np.isfinite(fit.shift).all(axis=1) & (fit.shift_error > 0)
    if not known.any():
        return np.nan
    known &= fit.speckles > _LOST * np.median(fit.speckles[known])
    squares = np.mean(fit.shift[known] ** 2, axis=1)
    variances = fit.shift_error[known] ** 2
    if np.mean(squares / variances) < 1 + _SHIFT_SIGMAS / np.sqrt(len(squares)):
        return 0
    return float(np.sqrt(max(np.mean(squares - variances), 0)))


def has_pattern(fit: SpeckleFit, among: Mask) -> bool:
    """Whether the usual frame's speckles show clearly in most of some frames."""
    return bool(among.any() and _relative(fit.error, fit, among) < _LARGEST_ERROR)


def _relative(errors: Array, fit: SpeckleFit, among: Mask) -> float:
    return float(np.median(ratio(errors, fit.speckles, otherwise=np.inf)[among]))


def unusable(quality: Quality) -> Array:
    """(time,): the reason for each exposure that is of no use at all, else ""."""
    reasons = np.full(len(quality.blank), "", object)
    reasons[quality.lost] = NO_STAR
    reasons[quality.repeated] = REPEATED
    reasons[quality.blank] = BLANK
    return reasons


def select_frames(quality: Quality, *, rule: str | float, angles: Array | None) -> Verdicts:
    """By a `rule` of --reject."""
    reasons = unusable(quality)
    usable = reasons == ""
    transmission, flux_error = _cloud(quality, usable)
    warning = ""
    if rule == "none":
        reasons[:] = ""
    elif not isinstance(rule, str):
        judged = np.flatnonzero(usable & np.isfinite(quality.misfit))
        more = round(rule / 100 * len(reasons)) - np.count_nonzero(~usable)
        worst_first = judged[np.argsort(-quality.misfit[judged], kind="stable")]
        reasons[worst_first[: max(min(more, len(worst_first) - 1), 0)]] = f"in the worst {rule:g}%"
    elif np.count_nonzero(usable) >= _FEWEST:
        stricter = _with_outliers(reasons, quality, transmission)
        if angles is None or _keeps_rotation(angles[stricter == ""], of=angles[usable]):
            reasons = stricter
        else:
            warning = (
                "the frames that are unlike the rest hold most of the rotation, so they were kept; "
                "--drop-frames leaves them out"
            )
    kept = usable & (reasons == "")
    if not _matters(transmission[kept]):
        transmission, flux_error = np.ones(len(reasons)), 0
    thin_cloud = _thin_cloud(quality, kept, transmission)
    return Verdicts(reasons, np.where(kept, transmission, 1), flux_error, warning, thin_cloud)


def _keeps_rotation(angles: Array, *, of: Array) -> bool:
    return bool(len(angles)) and total_rotation(angles) >= _LEAST_ROTATION * total_rotation(of)


def _matters(transmission: Array) -> bool:
    return bool(len(transmission) and transmission.mean() < 1 - _LOSS_THAT_MATTERS)


def _cloud(quality: Quality, usable: Mask) -> tuple[Array, float]:
    """The transmission (time,), 1 where the sky was clear; and the error of that level.

    Cloud dims the speckles and the halo alike. Poor seeing dims the first and brightens the second.
    """
    transmission = np.ones(len(usable))
    numbers, both = _over_the_clearest(np.array([quality.brightness, quality.halo]), usable)
    if not len(numbers):
        return transmission, 0
    is_dimmed = both.max(axis=0) < min(_CLEAR, 1 - _CLOUD_SIGMAS * quality.error)
    light = np.sqrt(both.prod(axis=0))
    if _matters(np.where(is_dimmed, light / np.median(light[~is_dimmed]), 1)):
        is_dimmed |= light < _THIN_CLOUD  # where there is cloud, some is thinner
    clear = light[~is_dimmed]
    transmission[numbers[is_dimmed]] = light[is_dimmed] / np.median(clear)
    # Thinner cloud hides among the clear frames.
    error = np.hypot(np.std(clear) / np.median(clear), _LEVEL_ERROR)
    if is_dimmed.mean() >= _MOST_FRAMES:  # the bright few may only have had worse aberrations
        error = np.hypot(error, (1 - transmission[numbers].mean()) / 2)
    return transmission, float(error)


def _thin_cloud(quality: Quality, kept: Mask, transmission: Array) -> float:
    """How far the mean exposure falls short of the clearest, unless changing speckles explain it.
    Speckles that brighten together look just the same, so this is an error and not a correction.
    """
    light = np.array([quality.brightness, quality.halo]) / transmission
    numbers, both = _over_the_clearest(light, kept)
    if not len(numbers):
        return 0
    loss = 1 - both.mean(axis=1).max()
    return math.sqrt(loss**2 - quality.changes**2) if loss > _BY_SPECKLES * quality.changes else 0


def _over_the_clearest(light: Array, among: Mask) -> tuple[Index, Array]:
    """Some exposures' numbers, and their `light` (2, time) over that of the clearest of them.

    There are none if they are too few to tell.
    """
    numbers = np.flatnonzero(among & (light > 0).all(axis=0))
    if len(numbers) < _FEWEST:
        return numbers[:0], light[:, :0]
    light = light[:, numbers]
    clearest = np.argsort(-light.min(axis=0))[: int(np.ceil(CLEAREST * len(numbers)))]
    return numbers, light / np.median(light[:, clearest], axis=1, keepdims=True)


def _with_outliers(reasons: Array, quality: Quality, transmission: Array) -> Array:
    usable = reasons == ""
    reasons = reasons.copy()
    is_thick = transmission < _THICK_CLOUD
    is_made_up = _matters(transmission[usable & ~is_thick])
    brightness = quality.brightness / transmission
    brightness /= finite_median(brightness[usable])
    brightness = np.where(is_thick | (not is_made_up), brightness * transmission, brightness)

    misfit = quality.misfit
    for number in np.flatnonzero(usable & (misfit > _limit(misfit[usable], MOST_MISFIT))):
        reasons[number] = f"unlike the others: {misfit[number]:.1f} times their misfit"
    limit = _limit(brightness[usable & ~is_thick], max(MOST_GAIN, 1 + _GAIN_SIGMAS * quality.error))
    is_extreme = is_thick | (brightness > limit) | (brightness < 1 / limit)
    for number in np.flatnonzero(usable & is_extreme):
        share = brightness[number]
        kind = "bright" if share > 1 else "faint or blurred"
        reasons[number] = f"{kind}: {share:.2g} times the usual"
    return reasons


def _limit(values: Array, least: float) -> float:
    """The factor beyond which one of some values (n,) round 1 is an outlier."""
    logarithms = np.log(values[values > 0])
    spread = SIGMA_PER_MAD * np.median(np.abs(logarithms)) if len(logarithms) else 0
    return max(least, float(np.exp(min(_SIGMAS * spread, 100))))
