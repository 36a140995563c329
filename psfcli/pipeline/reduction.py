"""KLIP and LOCI on an observation in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from psfcli.arrays import Array, Index, finite_mean, ratio
from psfcli.covariance.regions import RegionCache
from psfcli.errors import InputError
from psfcli.geometry.combine import combine
from psfcli.geometry.references import ReferenceRule
from psfcli.geometry.sky import total_rotation
from psfcli.geometry.zones import make_zones
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release
from psfcli.settings.commands import KlipSettings, LociSettings, ReductionSettings, SearchSettings
from psfcli.subtraction.driver import Plan, Residuals, subtract
from psfcli.subtraction.klip import Klip
from psfcli.subtraction.loci import Loci
from psfcli.subtraction.method import Method


@dataclass(frozen=True, eq=False)
class Reduction:
    """Arrays shaped as in the product; for KLIP each has a component axis in front.

    `image` (y, x) is north-up, and NaN outside the zones. `channels` (wavelength, y, x) is None
    unless the data are spectral. `settings` has every default filled in.
    """

    settings: ReductionSettings
    image: Array
    channels: Array | None
    warnings: tuple[str, ...]
    _residuals: Residuals = field(repr=False)

    def residuals(self) -> Array:
        """float32 (time, [wavelength,] y, x), in the detector's orientation."""
        return np.concatenate(list(residual_planes(self))).reshape(residual_shape(self))


def residual_shape(reduction: Reduction) -> tuple[int, ...]:
    _, exposures, channels, _ = reduction._residuals.values.shape
    *outputs, ny, nx = reduction.image.shape
    return (*outputs, exposures, *[channels] * (channels > 1), ny, nx)


def residual_planes(reduction: Reduction) -> Iterator[Array]:
    values, pixels = reduction._residuals.values, reduction._residuals.pixels
    source = np.full(np.prod(reduction.image.shape[-2:]), len(pixels))
    source[pixels] = np.arange(len(pixels))
    padded = np.full(len(pixels) + 1, np.nan, np.float32)
    for row in values.reshape(-1, len(pixels)):
        padded[:-1] = row
        release(values)
        yield padded.take(source, mode="wrap")


def reference_range(reduction: Reduction) -> tuple[Array, Array]:
    """The fewest and most references (time, wavelength) that each frame had in any zone."""
    counts = reduction._residuals.references.clip(0)
    return counts.min(axis=-1), counts.max(axis=-1)


def reference_rule(settings: SearchSettings, max_refs: int | str = "all") -> ReferenceRule:
    modes = frozenset(str(settings.mode).split("+"))
    most = max_refs if isinstance(max_refs, int) else None
    return ReferenceRule(modes, settings.movement or 0, settings.exclusion_angle or 0, most)


def reduce_resolved(
    observation: Observation,
    settings: ReductionSettings,
    context: Context,
    cache: RegionCache | None = None,
) -> Reduction:
    """`settings` have been through `resolve`, and `observation` through its high-pass filter."""
    assert settings.inner is not None and settings.outer and settings.annuli
    method: Method
    if isinstance(settings, LociSettings):
        method = Loci(settings.inverse, settings.tolerance, settings.form == "zero-mean")
        margin = settings.optimization_margin
    else:
        assert isinstance(settings, KlipSettings)
        method, margin = Klip(settings.components), 0
    frame = observation.field
    zones = make_zones(
        frame, settings.inner, settings.outer, settings.annuli, settings.sectors, margin
    )
    rule = reference_rule(settings, settings.max_refs)
    plan = Plan(method, zones, rule, settings.mask, settings.solver == "direct")
    residuals = subtract(observation, plan, context, cache)
    _report(residuals, settings, observation, context)

    pixels = residuals.pixels
    rings = np.bincount(
        [zone.annulus for zone in zones], [len(zone.pixels) for zone in zones]
    ).astype(int)
    channels, weights = combine(
        residuals.values,
        pixels,
        rings[rings > 0],
        frame,
        observation.angles,
        settings.combine,
        context,
    )
    if settings.combine == "median":
        image = finite_mean(channels, axis=1)
    else:
        image = ratio((np.nan_to_num(channels) * weights).sum(axis=1), weights.sum(axis=1))
    image, channels = (_as_images(values, pixels, frame.shape) for values in (image, channels))
    if isinstance(settings, LociSettings):
        image, channels = image[0], channels[0]
    spectral = channels if observation.channels > 1 else None
    return Reduction(settings, image, spectral, tuple(context.warnings), residuals)


def _as_images(values: Array, pixels: Index, shape: tuple[int, int]) -> Array:
    images = np.full((*values.shape[:-1], shape[0] * shape[1]), np.nan, np.float32)
    images[..., pixels] = values
    return images.reshape(*values.shape[:-1], *shape)


def _report(
    residuals: Residuals, settings: ReductionSettings, observation: Observation, context: Context
) -> None:
    counts, zones = residuals.references, residuals.zones
    rule = (
        f"--movement {settings.movement:g}"
        + f" and --exclusion-angle {settings.exclusion_angle or 0:g}"
        * bool(settings.exclusion_angle)
    )
    if (counts < 0).all():
        raise InputError(
            "every zone is blank, masked or under 3 pixels. Change --annuli, --sectors, --mask "
            "or the radii"
        )
    if not (counts > 0).any():
        raise InputError(
            f"no frame has a reference: {total_rotation(observation.angles):.3g}° of rotation "
            "in --mode "
            f"{settings.mode} is too little for {rule}. Lower that, or check --angles"
        )
    if (none := counts == 0).any():
        reach = max(zones[number].outer for number in np.flatnonzero(none.any(axis=(0, 1))))
        context.warn(
            f"{none.any(axis=2).sum()} frames have no reference in some zones out to "
            f"{reach:.3g} px under "
            f"{rule}, and are NaN there"
        )
    partly_blank = (counts < 0) & ~(counts < 0).all(axis=2, keepdims=True)
    if partly_blank.any():
        context.warn(
            f"{partly_blank.any(axis=(0, 1)).sum()} zones are blank, masked or under 3 pixels "
            "in some "
            "frames, and are NaN there"
        )
    if residuals.sparse:
        context.warn(
            f"in {residuals.sparse} cases a frame lacked over half of a zone, and was not a "
            "reference there"
        )
    if (
        isinstance(settings, KlipSettings)
        and (short := (counts > 0) & (counts < max(settings.components))).any()
    ):
        context.warn(
            f"{short.any(axis=2).sum()} frames have fewer references than the "
            f"{max(settings.components)} "
            f"components of -k/--components in some zones (as few as {counts[short].min()}), "
            "and use all they have"
        )
    sizes = np.array([len(zone.pixels) + len(zone.margin) for zone in zones])
    fitted = counts.max(axis=(0, 1))
    if isinstance(settings, KlipSettings):
        fitted = np.minimum(fitted, max(settings.components))
    if (tight := fitted >= sizes - 1).any() and not getattr(settings, "tolerance", 0):
        context.warn(
            f"{tight.sum()} zones have no more pixels than terms in the fit, which erases any "
            "planet there; use fewer --annuli or --sectors"
        )
