"""From an observation in memory to north-up images, by any subtraction method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from psfcli.arrays import Array, Index, finite_mean, ratio
from psfcli.covariance.regions import RegionCache
from psfcli.defaults import reference_rule
from psfcli.doubts import UNKNOWN, Doubt
from psfcli.errors import InputError
from psfcli.geometry.resample import Derotator
from psfcli.geometry.sky import Grid, total_rotation
from psfcli.geometry.zones import Zone, make_zones
from psfcli.observation import Observation
from psfcli.phrases import counted, inflected
from psfcli.preparation.backgrounds import levelled, lifted
from psfcli.runtime.context import Context
from psfcli.settings.base import Settings
from psfcli.settings.shared import FALLBACK_FWHM, IterableSettings, ReductionSettings
from psfcli.subtraction.combine import combine
from psfcli.subtraction.driver import BLANK, Plan, Residuals, subtract
from psfcli.subtraction.method import Method, method_for
from psfcli.subtraction.stack import Masks

if TYPE_CHECKING:
    from psfcli.subtraction.iteration import Convergence

_BACKGROUND_REACH = 1.25  # times --outer
_MOST_UNSEEN = 0.02  # of the zones' pixels


@dataclass(frozen=True, eq=False)
class Reduction:
    """Arrays shaped as in the product; with component counts, each has their axis in front.

    settings: with every default filled in.
    image: (y, x), north-up, and NaN outside the zones.
    channels: (wavelength, y, x), likewise; None unless the data are spectral.
    convergence: of each image, if it was iterated.
    doubts: what reading and subtracting could not settle.
    """

    settings: ReductionSettings
    image: Array
    channels: Array | None
    warnings: tuple[str, ...]
    grid: Grid = field(repr=False)
    in_zones: Residuals = field(repr=False)
    angles: Array = field(repr=False)
    stretch: Array = field(repr=False)
    convergence: Sequence["Convergence"] = field(default=(), repr=False)
    doubts: tuple[Doubt, ...] = ()

    def residuals(self) -> Array:
        """float32 (time, [wavelength,] y, x), in the detector's orientation."""
        return np.concatenate(list(residual_frames(self))).reshape(residual_shape(self))


def reduce_observation(
    observation: Observation,
    settings: ReductionSettings,
    context: Context,
    *,
    cache: RegionCache | None = None,
    bands: Sequence[tuple[float, float]] | None = None,
) -> Reduction:
    """`settings` have been through `resolve`, and `observation` through its high-pass filter.

    With `bands` of radius, the annuli that do not matter to them may be left out.
    """
    assert settings.inner is not None and settings.outer and settings.annuli
    method = method_for(settings)
    grid = observation.grid
    zones = make_zones(
        grid,
        settings.inner,
        settings.outer,
        annuli=settings.annuli,
        sectors=settings.sectors,
        margin=method.margin,
    )
    rule = reference_rule(settings)
    plan = Plan(method=method, zones=zones, rule=rule, masks=Masks.of(settings, observation))
    iterations = settings.iterations if isinstance(settings, IterableSettings) else 0
    frames = _on_background(observation, plan, context, iterated=bool(iterations))
    cache = cache if frames is observation else None
    observation = frames
    if bands is not None and not plan.is_aligned:
        zones = [
            zone
            for zone in zones
            if any(zone.outer > low and zone.inner < high for low, high in bands)
        ]
        plan = replace(plan, zones=zones)
    _check_mask(observation, plan, context)
    context.doubt(*observation.doubts, *significance_doubts(settings))
    convergence: list[Convergence] = []
    if iterations:
        from psfcli.subtraction.iteration import iterate  # which loads SciPy

        if observation.sky_mask and "adi" in rule.modes:
            context.warn("in ADI, --iterations recover a disc better without --mask-image")
        fwhm = (settings.fwhm or FALLBACK_FWHM) * float(observation.stretch.mean())
        residuals, convergence = iterate(
            observation, plan, context, iterations=iterations, fwhm=fwhm
        )
        _check_convergence(convergence, context)
    else:
        residuals = subtract(observation, plan, context, cache=cache)
    _check_references(residuals, method, settings, observation.angles, context)

    pixels = residuals.pixels
    by_channel, weights = combine(
        residuals.values,
        Derotator(grid, pixels),
        observation.angles,
        context,
        how=settings.combine,
        annulus_sizes=_annulus_sizes(zones),
    )
    if settings.combine == "median":
        overall = finite_mean(by_channel, axis=1)
    else:
        overall = ratio((np.nan_to_num(by_channel) * weights).sum(axis=1), weights.sum(axis=1))
    _check_images(overall, method)

    def as_images(values: Array) -> Array:
        images = grid.as_images(values, pixels, dtype=np.float32)
        return images if method.components else images[0]

    return Reduction(
        settings=settings,
        image=as_images(overall),
        channels=as_images(by_channel) if observation.channels > 1 else None,
        warnings=tuple(context.warnings),
        grid=grid,
        in_zones=residuals,
        angles=observation.angles,
        stretch=observation.stretch,
        convergence=convergence,
        doubts=tuple(context.doubts),
    )


def reads_whole_frames(settings: ReductionSettings) -> bool:
    """Whether it filters them, iterates, or levels their background, as only the processor does."""
    iterates = isinstance(settings, IterableSettings) and settings.iterations
    levels = _leaves_background(method_for(settings), reference_rule(settings).modes)
    return bool(settings.highpass or iterates or levels)


def residual_shape(reduction: Reduction) -> tuple[int, ...]:
    """The shape of `reduction.residuals()`."""
    _, exposures, channels, _ = reduction.in_zones.values.shape
    *components, ny, nx = reduction.image.shape
    if channels > 1:
        return (*components, exposures, channels, ny, nx)
    return (*components, exposures, ny, nx)


def residual_frames(reduction: Reduction, *, first_output: int = 0) -> Iterator[Array]:
    """Each residual frame in turn, flat, and NaN outside the zones."""
    values = reduction.in_zones.values[first_output:]
    pixels = reduction.in_zones.pixels
    # Each pixel takes its value from a place in the zones, or from a NaN after them.
    places = np.full(math.prod(reduction.grid.shape), len(pixels))
    places[pixels] = np.arange(len(pixels))
    with_nan = np.full(len(pixels) + 1, np.nan, np.float32)
    for frame in values.reshape(-1, len(pixels)):
        with_nan[:-1] = frame
        yield with_nan.take(places, mode="wrap")


def significance_doubts(settings: Settings) -> list[Doubt]:
    """Of the image of these settings. The products of earlier releases do not record them."""
    if not (isinstance(settings, IterableSettings) and settings.iterations):
        return []
    cause = (
        "--iterations brighten whatever they take for signal, so S/N, false-alarm probabilities "
        "and limits do not hold"
    )
    return [Doubt("significance", UNKNOWN, cause, "take them from a reduction without")]


def significance_warnings(settings: Settings) -> list[str]:
    """The same as text."""
    return [str(doubt) for doubt in significance_doubts(settings)]


def _leaves_background(method: Method, modes: frozenset[str]) -> bool:
    return not method.zero_mean and ("rdi" in modes or method.non_negative)


def _on_background(
    observation: Observation, plan: Plan, context: Context, *, iterated: bool
) -> Observation:
    """The frames themselves, unless the method would leave some of their background."""
    rdi = "rdi" in plan.rule.modes
    non_negative = plan.method.non_negative
    if not _leaves_background(plan.method, plan.rule.modes):
        return observation
    clear = _clear_pixels(observation, plan)
    if rdi:
        for_disc = iterated or observation.sky_mask is not None
        observation = levelled(
            observation, clear, context, non_negative=non_negative, for_disc=for_disc
        )
    return lifted(observation, clear, context, rdi=rdi) if non_negative else observation


def _clear_pixels(observation: Observation, plan: Plan) -> Index:
    """Flat indices of those in the zones and a little beyond, that the masks never cover."""
    radii = observation.grid.radii()
    reach = _BACKGROUND_REACH * plan.zones[-1].outer
    pixels = np.flatnonzero((radii >= plan.zones[0].inner) & (radii < reach))
    clear = ~plan.masks.cover_through(observation, pixels).any(axis=0)
    return pixels[clear] if clear.any() else pixels


def _annulus_sizes(zones: list[Zone]) -> Index:
    """How many pixels each annulus has, without the empty ones."""
    annuli = [zone.annulus for zone in zones]
    sizes = np.bincount(annuli, weights=[len(zone.pixels) for zone in zones]).astype(int)
    return sizes[sizes > 0]


def _check_mask(observation: Observation, plan: Plan, context: Context) -> None:
    """Warn of a mask that the field's rotation does not clear."""
    if plan.masks.image is None or plan.rule.modes != {"adi"}:
        return
    pixels = np.concatenate([zone.pixels for zone in plan.zones])
    unseen = plan.masks.cover_through(observation, pixels).all(axis=0)
    if unseen.mean() > _MOST_UNSEEN:
        context.warn(
            f"{unseen.mean():.0%} of the pixels are under the mask in every frame, so a disc "
            "still subtracts itself there; measure that with psfcli throughput"
        )


def _check_convergence(histories: Sequence["Convergence"], context: Context) -> None:
    """Warn if the iterations ran out."""
    if changes := [each.change[-1] for each in histories if not each.is_settled]:
        context.warn(
            f"the image has not settled: its signal last changed by {max(changes):.1%}; "
            "give more --iterations, or fewer components"
        )


def _check_references(
    residuals: Residuals,
    method: Method,
    settings: ReductionSettings,
    angles: Array,
    context: Context,
) -> None:
    """Warn of frames and zones that went without a proper fit. Raises InputError if all did."""
    references = residuals.references
    blank = references == BLANK
    exclusion = f"--movement {settings.movement:g}"
    if settings.exclusion_angle:
        exclusion += f" and --exclusion-angle {settings.exclusion_angle:g}"
    if blank.all():
        raise InputError(
            "every zone is blank, masked or under 3 pixels. "
            "Change --annuli, --sectors, --mask or the radii"
        )
    if not (references > 0).any():
        raise InputError(
            f"no frame has a reference: {total_rotation(angles):.3g}° of rotation "
            f"in --mode {settings.mode} is too little for {exclusion}. "
            "Lower that, or check --angles"
        )

    alone = references == 0
    if alone.any():
        affected = np.flatnonzero(alone.any(axis=(0, 1)))
        reach = max(residuals.zones[number].outer for number in affected)
        count = alone.any(axis=2).sum()
        warning = (
            f"{count} [frame has|frames have] no reference in some zones "
            f"out to {reach:.3g} px under {exclusion}, and [is|are] NaN there"
        )
        context.warn(inflected(count, warning))
    partly_blank = blank & ~blank.all(axis=2, keepdims=True)
    if partly_blank.any():
        count = partly_blank.any(axis=(0, 1)).sum()
        warning = (
            f"{count} [zone is|zones are] blank, masked or under 3 pixels "
            "in some frames, and [is|are] NaN there"
        )
        context.warn(inflected(count, warning))
    if residuals.too_sparse:
        context.warn(
            f"in {counted(residuals.too_sparse, 'case')} a frame lacked over half of a zone, "
            "and was not a reference there"
        )
    context.warn(*method.warnings(references))


def _check_images(images: Array, method: Method) -> None:
    """Raises InputError if one of the `images` (output, pixel) has nothing in it."""
    for count, image in zip(method.components or [0], images):
        if np.isnan(image).all():
            raise InputError(
                f"{f'-k {count}' if count else 'the fit'} subtracts everything: no zone has more "
                "usable pixels and frames than terms. Use fewer --annuli, --sectors or components"
            )
