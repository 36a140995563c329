"""How much deeper the Hotelling observer goes than the best KLIP at each radius.

A limit is 5 times a statistic's spread round the ring, over its response to planets injected near
the limit. KLIP's images are matched-filtered, and it gets its best settings at each radius.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, ratio
from psfcli.bench.report import Report
from psfcli.detection.calibration import GOLDEN_ANGLE
from psfcli.detection.hotelling import search
from psfcli.detection.injection import inject, make_stamps
from psfcli.detection.model import Model
from psfcli.errors import InputError
from psfcli.observation import Observation
from psfcli.pipeline.reduction import reduce_resolved, reference_rule
from psfcli.pipeline.resolve import resolve
from psfcli.runtime.context import Context
from psfcli.settings.commands import HotellingSettings, KlipSettings

_COMPONENTS = (1, 2, 3, 5, 10, 15, 20, 30)
_MOVEMENTS = (0.1, 0.3, 0.6)  # FWHM
_RADII = np.array([10, 14, 19, 26, 36]) / 50  # of the outer radius
_INJECTED = 0.7  # of the limit


def measure(
    observation: Observation, psf: Array | None, outer: float | None, repeats: int, context: Context
) -> Report:
    fwhm, field, quiet = observation.fwhm, observation.field, context.quiet()
    if not fwhm:
        raise InputError("the planets' shape is unknown: give --psf or --fwhm")
    outer = outer or field.inscribed_radius
    radii, stamps, flat = (
        _RADII * outer,
        make_stamps(psf, observation, fwhm),
        np.ones(observation.channels),
    )
    dy, dx = np.indices((2 * round(1.5 * fwhm) + 1,) * 2, float) - round(1.5 * fwhm)
    kernel, branches = stamps[0].at(dx, dy), 2 * repeats
    advance = context.counter("Injecting", 2 * (2 + 2 + branches))

    def klip(frames: Observation) -> Array:
        settings = [
            KlipSettings(outer=outer, annuli=5, movement=m * fwhm, components=_COMPONENTS)
            for m in _MOVEMENTS
        ]
        images = np.concatenate(
            [
                reduce_resolved(frames, resolve(each, frames, quiet), quiet).image
                for each in settings
            ]
        )
        return ndimage.correlate(np.nan_to_num(images), kernel[None])

    def hotelling(frames: Observation) -> Array:
        settings = resolve(HotellingSettings(outer=outer), frames, quiet)
        model = Model(stamps, flat, fwhm, settings.patch_radius, reference_rule(settings))
        return np.nan_to_num(
            search(
                frames, model, (settings.inner or 0, outer), settings.threshold, quiet, False
            ).snr
        )[None]

    def at(images: Array, separations: Array, angles: Array) -> Array:
        x, y = field.sky_pixel(separations, angles)
        return np.array([ndimage.map_coordinates(image, [y, x]) for image in images])

    def limits(statistic: Callable[[Observation], Array], fluxes: Sequence[float] | Array) -> Array:
        plain = statistic(observation)
        ring = at(plain, radii[:, None], np.arange(0, 360, 360 / (8 * outer)))
        # A real planet on a ring would swamp its spread, so values far out in the tail are left
        # out.
        tail = np.abs(ring - np.median(ring, axis=2, keepdims=True))
        spread = ring.std(axis=2, where=tail < 7 * np.median(tail, axis=2, keepdims=True))
        advance(2)
        for turns in (2, branches):
            response = np.zeros(spread.shape)
            for turn in range(turns):
                angles = 360 * turn / turns + GOLDEN_ANGLE * np.arange(len(radii))
                injected = inject(observation, stamps, flat, zip(radii, angles, fluxes), quiet)
                response += at(statistic(injected) - plain, radii, angles) / fluxes / turns
                advance(1)
            best = ratio(5 * spread, response, np.inf).min(axis=0)
            fluxes = _INJECTED * best
        return best

    variation = observation.cube[:, 0].std(axis=0)
    faint = 0.1 * np.median(variation[variation > 0]) / stamps[0].image.max()
    by_klip = limits(klip, np.full(len(radii), faint))
    by_hotelling = limits(hotelling, by_klip / 3)
    gains = 2.5 * np.log10(by_klip / by_hotelling)
    report = Report(("radius", "klip_limit", "hotelling_limit", "gain_mag"))
    report.rows = list(np.column_stack([radii, by_klip, by_hotelling, gains]).tolist())
    report.notes = [f"Mean gain: {gains.mean():.2f} mag, from {branches} injections at each radius"]
    return report
