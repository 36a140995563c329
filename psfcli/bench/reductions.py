"""The speed of KLIP and LOCI on simulated frames."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from psfcli.api import reduce
from psfcli.arrays import Array, Index
from psfcli.bench.report import Report, disagreement, simulated, slope, timed
from psfcli.covariance.regions import PixelBlocks, pixel_moments
from psfcli.geometry.zones import make_zones
from psfcli.plots.curves import loglog_figure
from psfcli.runtime.context import Progress, running
from psfcli.settings.commands import KlipSettings, LociSettings

_KLIP = KlipSettings(inner=8, outer=50, annuli=4, movement=3, components=(1, 5, 10, 20))
_LOCI = LociSettings(inner=8, outer=50, annuli=4, movement=3)


def _frame_counts(fewest: int, most: int) -> list[int]:
    steps = 1 + max(0, round(np.log2(most / fewest)))
    return [most] if steps == 1 else [round(count) for count in np.geomspace(fewest, most, steps)]


def against_direct(size: int, repeats: int, progress: Progress) -> Report:
    report = Report(("method", "frames", "fast_s", "direct_s", "speedup", "max_difference"))
    counts = _frame_counts(25, size)
    curves: dict[str, tuple[list[float], str]] = {}
    for settings, colour in ((_KLIP, "C0"), (_LOCI, "C1")):
        for number, count in enumerate(counts):
            progress(f"Timing {settings.command}", number, len(counts))
            observation, _ = simulated(count, 101)
            reduce(observation, settings)  # loads the kernels
            fast_s, fast = timed(partial(reduce, observation, settings), repeats)
            direct_s, direct = timed(
                partial(reduce, observation, dataclasses.replace(settings, solver="direct"))
            )
            cubes = [result.residuals().reshape(-1, count, 101, 101) for result in (fast, direct)]
            report.rows.append(
                (settings.command, count, fast_s, direct_s, direct_s / fast_s, disagreement(*cubes))
            )
        for kind, style in (("fast", "-o"), ("direct", "--o")):
            curves[f"{settings.command}, {kind}"] = (
                report.column(f"{kind}_s")[-len(counts) :],
                colour + style,
            )
    report.notes = [
        "Frames of 101 x 101 in memory. max_difference is over the direct residuals' RMS"
    ]
    report.figures = {"reduce.png": loglog_figure(counts, curves, "Frames", "Seconds")}
    return report


def growth(size: int, repeats: int, progress: Progress) -> Report:
    report, counts = Report(("frames", "klip_s", "loci_s")), _frame_counts(min(100, size), size)
    for number, count in enumerate(counts):
        progress("Timing", number, len(counts))
        observation, _ = simulated(count, 101)
        if not number:
            reduce(observation, _KLIP)  # loads the kernels
        report.rows.append(
            (
                count,
                *(timed(partial(reduce, observation, each), repeats)[0] for each in (_KLIP, _LOCI)),
            )
        )
    curves: dict[str, tuple[Any, str]] = {}
    for name, colour in (("klip", "C0"), ("loci", "C1")):
        times = report.column(f"{name}_s")
        power = slope(counts, times)
        fit = np.power(counts, power)
        report.notes.append(f"{name}: time grows as frames^{power:.2f}")
        curves |= {
            name: (times, f"{colour}o"),
            f"∝ frames^{power:.2f}": (fit * np.exp(np.log(times / fit).mean()), f"{colour}-"),
        }
    report.figures = {"growth.png": loglog_figure(counts, curves, "Frames of 101 x 101", "Seconds")}
    return report


def overlapping_zones(size: int, repeats: int, progress: Progress) -> Report:
    observation, _ = simulated(size, 201)
    flat = observation.cube.reshape(size, -1)

    def read(pixels: Index) -> Array:
        return flat.take(pixels, axis=1)

    def from_scratch(regions: list[Index]) -> list[Array]:
        return [
            moments.scatter for region in regions if (moments := pixel_moments(read, region, size))
        ]

    def by_union(regions: list[Index]) -> list[Array]:
        blocks = PixelBlocks(regions, read, size)
        return [
            moments.scatter for number in range(len(regions)) if (moments := blocks.moments(number))
        ]

    report, margins = (
        Report(("margin", "overlap", "scratch_s", "union_s", "gain", "max_difference")),
        (2, 4, 8, 16, 32),
    )
    with running(1):
        for number, margin in enumerate(margins):
            progress("Timing", number, len(margins))
            regions = [
                zone.fit_pixels for zone in make_zones(observation.field, 8, 100, 6, 4, margin)
            ]
            overlap = sum(map(len, regions)) / len(np.unique(np.concatenate(regions)))
            (scratch_s, plain), (union_s, shared) = (
                timed(partial(way, regions), repeats) for way in (from_scratch, by_union)
            )
            report.rows.append(
                (
                    margin,
                    overlap,
                    scratch_s,
                    union_s,
                    scratch_s / union_s,
                    disagreement(np.array(shared), np.array(plain)),
                )
            )
    report.notes = [
        f"Covariances of 24 optimisation zones in {size} frames of 201 x 201, on one core"
    ]
    return report
