"""Frame selection: which exposures to leave out, and which are dimmed by cloud.

The median frame is fitted to each exposure at a few hundred points round the star. That gives the
brightness of its speckles and of its halo, what they leave, and the star's shift.
"""

import math
from typing import NamedTuple

import numpy as np

from psfcli.arrays import (
    SIGMA_PER_MAD,
    Array,
    Index,
    Mask,
    evenly_chosen,
    finite_mean,
    finite_median,
    pieces,
    ratio,
)
from psfcli.geometry.resample import shift_image
from psfcli.geometry.sky import GOLDEN_ANGLE, SAME_CENTER, total_rotation
from psfcli.runtime.parallel import side_by_side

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


class SpeckleFit(NamedTuple):
    """Each (frame,), and NaN where it cannot be told.

    speckles, halo: their brightness, over the usual frame's. `error` is that of the first.
    changes: the scatter that is expected of the first as single speckles come and go.
    scatter: what the usual speckles leave, in units of the usual noise.
    shift: (frame, 2), from where the star was expected; too small once it nears a FWHM.
    """

    speckles: Array
    error: Array
    changes: Array
    halo: Array
    scatter: Array
    shift: Array
    shift_error: Array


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


# The fit of the median frame

_POINTS = 500
_REACH = 16  # FWHM from the star
_HALO_STEP = 1.25  # FWHM to the four pixels that give the halo under a speckle
_USUAL_FRAMES = 25
_FRAMES_AT_ONCE = 64
_MODEL_ERROR = 1e-3  # of the speckles' RMS, which is left even when frames agree
_NEIGHBOURS = 15  # points along the spiral, and so at one radius, that share an estimate of noise
_OUTLIER = 4  # times a frame's scatter, at which a point has half its weight
_REWEIGHTINGS = 4
_RIDGE = 1e-10
_LEAST_POINTS = 20
_ALIKE = 2  # points lie half a FWHM apart, so errors are this much over those of independent ones

# Of a point's pixels: itself, its neighbours along x and y, and those that give the halo.
_CROSS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


class MedianFrame:
    """The median of some `numbers` of frames (frame, y, x) with stars at `places` (frame, 2)."""

    def __init__(self, frames: Array, places: Array, numbers: Index, *, fwhm: float) -> None:
        self._step = max(1, round(_HALO_STEP * fwhm))
        self._star = np.median(places[numbers], axis=0)
        self._offsets = _spiral(frames.shape[1:], self._star, fwhm=fwhm, margin=self._step + 1)
        # A small frame crowds the points onto a few speckles, and those of one change together.
        speckles = np.unique(np.floor(self._offsets / fwhm + 0.25), axis=0)
        self._crowding = math.sqrt(len(self._offsets) / max(len(speckles), 1))
        chosen = numbers[evenly_chosen(len(numbers), most=_USUAL_FRAMES)]
        moved = self._offsets + _CROSS[:, None]
        light, detail = self._sampled(frames, places, chosen, moved.reshape(-1, 2))
        light, detail = (each.reshape(len(chosen), *moved.shape[:2]) for each in (light, detail))
        here, right, left, up, down = finite_median(detail)
        self._speckles = np.array([here, (left - right) / 2, (down - up) / 2])
        self._halo = np.array([finite_median(light[:, 0]), np.ones(len(here))])
        self._speckle_weights = _weights(detail[:, 0], self._speckles)
        self._halo_weights = _weights(light[:, 0], self._halo)

    def compare(self, frames: Array, places: Array) -> SpeckleFit:
        """Any frames (frame, y, x), by least squares with each point weighted by its steadiness."""

        def fit(some: slice) -> SpeckleFit:
            numbers = np.arange(some.start, some.stop)
            light, detail = self._sampled(frames, places, numbers, self._offsets)
            terms, errors, scatter = _fitted(detail, self._speckles, self._speckle_weights)
            gain = terms[:, 0]
            return SpeckleFit(
                speckles=gain,
                error=errors[:, 0],
                changes=self._crowding * errors[:, 0],
                halo=_fitted(light, self._halo, self._halo_weights)[0][:, 0],
                scatter=scatter,
                shift=ratio(terms[:, 1:], gain[:, None]),
                shift_error=ratio(errors[:, 1:].mean(axis=1), gain),
            )

        # To shift a small part of each frame is many short steps, which only contend for the GIL.
        are_shifted = np.abs(places - self._star).max(initial=0) > SAME_CENTER
        batches = pieces(len(frames), _FRAMES_AT_ONCE)
        parts = side_by_side(fit, batches, most=1 if are_shifted else len(batches))
        return SpeckleFit(*(np.concatenate(values) for values in zip(*parts)))

    def _sampled(
        self, frames: Array, places: Array, numbers: Index, offsets: Array
    ) -> tuple[Array, Array]:
        """The halo and the speckles on it, each (frame, point)."""
        pixels = offsets + self._step * _CROSS[:, None]
        values = np.empty((len(numbers), *pixels.shape[:2]), np.float32)
        x, y = (pixels + np.round(self._star).astype(int)).transpose(2, 0, 1)
        if not x.size:
            return np.empty((len(numbers), 0)), np.empty((len(numbers), 0))
        left, bottom = x.min(), y.min()
        shape = (y.max() - bottom + 1, x.max() - left + 1)
        is_still = np.abs(places[numbers] - self._star).max(axis=1) <= SAME_CENTER
        is_still &= bool(x.max() < frames.shape[2] and y.max() < frames.shape[1])
        flat = y * frames.shape[2] + x
        for row, number in enumerate(numbers):
            if is_still[row]:
                values[row] = frames[number].take(flat)
            else:
                target = (self._star[0] - left, self._star[1] - bottom)
                part = shift_image(
                    frames[number], source=places[number], target=target, shape=shape
                )
                values[row] = part[y - bottom, x - left]
        halo = values[:, 1:].mean(axis=1, dtype=np.float64)
        return halo, values[:, 0] - halo


def reach_of(fwhm: float) -> int:
    """How many pixels from the star a frame is looked at."""
    return int((_REACH + _HALO_STEP) * fwhm) + 2


def _spiral(shape: tuple[int, ...], star: Array, *, fwhm: float, margin: int) -> Array:
    """Whole offsets (point, 2) that lie in the frame, most densely at the star."""
    step = max(1, round(fwhm / 2))
    radii = np.linspace(0, min(_REACH * fwhm, max(shape) / 2), _POINTS)
    turned = radii * np.exp(1j * np.radians(GOLDEN_ANGLE) * np.arange(_POINTS))
    _, first = np.unique(np.round(turned / step), return_index=True)
    points = step * np.round(turned[np.sort(first)] / step)
    offsets = np.column_stack([points.real, points.imag]).astype(int)
    pixels = offsets + np.round(star)
    return offsets[((pixels >= margin) & (pixels < np.array(shape[::-1]) - margin)).all(axis=1)]


def _weights(samples: Array, design: Array) -> Array:
    """(point,): one over what a fit by the `design` (term, point) leaves of samples (n, point)."""
    usable = np.isfinite(design).all(axis=0)
    weights = usable.astype(float)
    if usable.sum() < _LEAST_POINTS:
        return weights
    left = samples - design[0]
    for _ in range(2):
        own = SIGMA_PER_MAD * finite_median(np.abs(left))[usable]
        padded = np.pad(own, _NEIGHBOURS // 2, mode="reflect")
        shared = finite_median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS).T)
        noise = np.hypot(np.fmax(own, shared), _MODEL_ERROR * np.std(design[0, usable]))
        weights[usable] = ratio(np.ones(1), noise, otherwise=0)
        left = samples - _fitted(samples, design, weights)[0] @ design
    return weights


def _fitted(samples: Array, design: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The terms and their errors (frame, term), and the scatter (frame,) of weighted samples."""
    if np.count_nonzero(weights) < _LEAST_POINTS:
        unknown = np.full((len(samples), len(design)), np.nan)
        return unknown, unknown, unknown[:, 0]
    known = np.isfinite(samples) & (weights > 0)
    values = np.where(known, samples * weights, 0)
    design = np.nan_to_num(design) * weights
    count = known.sum(axis=1)
    size = len(design)
    products = (design[:, None] * design).reshape(size**2, len(weights)).T
    trust = known.astype(float)
    for _ in range(_REWEIGHTINGS):  # so that a bright companion has no say
        inverse = _inverted((trust @ products).reshape(-1, size, size))
        inverse[count < _LEAST_POINTS] = np.nan
        terms = np.einsum("nij,nj->ni", inverse, (trust * values) @ design.T)
        left = np.where(known, np.abs(values - terms @ design), np.nan)
        far = _OUTLIER * SIGMA_PER_MAD * finite_median(left.T)[:, None]
        trust = np.nan_to_num(1 / (1 + ratio(left, far, otherwise=0) ** 2)) * known
    scatter = ratio(np.sqrt(np.pi / 2) * np.nansum(np.minimum(left, far), axis=1), count)
    errors = _ALIKE * scatter[:, None] * np.sqrt(np.abs(inverse.diagonal(axis1=1, axis2=2)))
    return terms, errors, scatter


def _inverted(normal: Array) -> Array:
    """Of matrices (n, term, term), which may be singular."""
    scales = np.sqrt(normal.diagonal(axis1=1, axis2=2))
    scales = scales[:, None] * scales[..., None]
    ridge = _RIDGE * np.eye(normal.shape[1])
    return ratio(np.linalg.inv(ratio(normal, scales, otherwise=0) + ridge), scales)


# The ratings that `cov` gives, from covariances alone

_ODD = 5.0  # robust standard deviations
# The least scatter that is believed, in the logarithm. Real sequences vary more.
_LEAST_CORRELATION_SCATTER = 0.1
_LEAST_RMS_SCATTER = 0.02
_IDENTICAL = 1e-12  # one less the correlation; keeps its logarithm finite


class Ratings(NamedTuple):
    """Each (frame,). `oddness` is in robust standard deviations, and infinite for a blank frame."""

    correlation: Array
    rms: Array
    oddness: Array

    @property
    def outliers(self) -> Mask:
        """Which frames are unlike the rest."""
        return self.oddness > _ODD


def correlation(covariance: Array) -> Array:
    """The correlation matrix (p, p) of a covariance; NaN for variables that do not vary."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return ratio(covariance, np.outer(spread, spread))


def rate_frames(covariances: Array) -> Ratings:
    """Rate frames by their covariances (zone, frame, frame).

    A frame's correlation is the median over the other frames, and the mean over the zones.
    """
    variances = covariances.diagonal(axis1=1, axis2=2)
    by_zone = np.full(variances.shape, np.nan)
    for zone, covariance in enumerate(covariances):
        live = np.flatnonzero(variances[zone] > 0)
        if len(live) > 1:
            off_diagonal = ~np.eye(len(live), dtype=bool)
            with_others = correlation(covariance[np.ix_(live, live)])[off_diagonal]
            by_zone[zone, live] = np.median(with_others.reshape(len(live), -1), axis=1)
    typical = finite_mean(by_zone, axis=0)
    rms = np.sqrt(finite_mean(variances, axis=0))

    oddness = np.full(len(typical), np.inf)
    rated = np.isfinite(typical)
    if rated.any():
        unlikeness = np.log(np.maximum(1 - typical[rated], _IDENTICAL))
        by_correlation = _deviations(unlikeness, _LEAST_CORRELATION_SCATTER)
        by_rms = np.abs(_deviations(np.log(rms[rated]), _LEAST_RMS_SCATTER))
        oddness[rated] = np.maximum(by_correlation, by_rms)
    return Ratings(typical, rms, oddness)


def _deviations(values: Array, least_scatter: float) -> Array:
    offsets = values - np.median(values)
    scatter = SIGMA_PER_MAD * float(np.median(np.abs(offsets)))
    return offsets / max(scatter, least_scatter)
