"""Contrast curves, and the log-log plots of the benchmarks."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from psfcli.arrays import Array
from psfcli.io.writer import printable
from psfcli.settings.commands import ContrastSettings


def contrast_figure(
    columns: Mapping[str, Array], settings: ContrastSettings, method: str, target: str
) -> Figure:
    figure = Figure((6.8, 4.6), layout="constrained")
    unit = "the PSF" if settings.star_flux == 1 else "the star"
    axes = figure.add_subplot(
        yscale="log",
        xlabel="Separation (px)",
        ylabel=f"{settings.sigma:g}σ limit, in multiples of {unit}",
    )
    axes.set_title(
        printable(f"Detection limits of {method}" + f" on {target}" * bool(target)),
        parse_math=False,
    )
    radii, each = columns["separation"], [name for name in columns if name.startswith("contrast_k")]
    for name in each:
        axes.plot(
            radii, columns[name], linewidth=0.9, label=f"k = {name.removeprefix('contrast_k')}"
        )
    axes.plot(radii, columns["contrast"], "k.-", linewidth=1.8, label="best")
    if each:
        axes.legend()
    if settings.pixel_scale:
        scale = settings.pixel_scale / 1000
        both_ways = partial(np.multiply, scale), partial(np.multiply, 1 / scale)
        axes.secondary_xaxis("top", functions=both_ways, xlabel="Separation (″)")
    axes.grid(which="both", alpha=0.25)
    return figure


def loglog_figure(
    x: ArrayLike, curves: Mapping[str, tuple[ArrayLike, str]], xlabel: str, ylabel: str
) -> Figure:
    """`curves` maps each label to its values and Matplotlib format."""
    figure = Figure((6.4, 4.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    for label, (values, style) in curves.items():
        axes.plot(x, values, style, label=label)
    axes.grid(which="both", alpha=0.25)
    axes.legend()
    return figure
