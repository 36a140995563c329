"""Correlation matrices."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from psfcli.arrays import Array
from psfcli.covariance.outliers import correlation

_MOST_PANELS = 6
_MOST_ROWS = 1500


def correlation_figure(
    covariances: Array, titles: Sequence[str], variable: str, odd: Sequence[int] = ()
) -> Figure:
    """A panel for each of some matrices (n, p, p), with the `odd` rows pointed out."""
    shown = np.unique(np.linspace(0, len(covariances) - 1, _MOST_PANELS).round().astype(int))
    columns = min(len(shown), 3)
    rows, size = math.ceil(len(shown) / columns), covariances.shape[1]
    figure = Figure((5.4 * columns, 4.5 * rows), layout="constrained")
    step = -(-size // _MOST_ROWS)
    for place, number in enumerate(shown, 1):
        axes = figure.add_subplot(
            rows, columns, place, title=titles[number], xlabel=variable, ylabel=variable
        )
        matrix = correlation(covariances[number, ::step, ::step])
        low = float(np.percentile(np.nan_to_num(matrix, nan=1), 1))
        picture = axes.imshow(
            matrix, vmin=low, vmax=1, origin="lower", extent=(-0.5, size - 0.5) * 2
        )
        figure.colorbar(picture, ax=axes, label="correlation", extend="min")
        axes.locator_params(integer=True)
        if odd:
            axes.plot(
                odd,
                np.full(len(odd), 0.97),
                "rv",
                transform=axes.get_xaxis_transform(),
                clip_on=False,
                label="unlike the rest",
            )
            axes.legend(loc="lower right")
    return figure
