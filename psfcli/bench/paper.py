"""The paper's figures: N subsets of N samples, each lacking one neighbouring pair."""

from functools import partial

import numpy as np

from psfcli.arrays import Array, pieces
from psfcli.bench.report import Report, slope, timed
from psfcli.covariance.moments import EPSILON, Moments
from psfcli.plots.curves import loglog_figure
from psfcli.runtime.context import Progress

PIXELS = 10
_FEWEST = 20
_BLOCK = 64


def from_scratch(samples: Array) -> Array:
    """Each subset is a contiguous view, and costs three BLAS-speed passes with no allocation."""
    count = len(samples)
    ring = np.ascontiguousarray(np.vstack([samples, samples]).T)
    weights, centred = np.full(count - 2, 1 / (count - 2)), np.empty((PIXELS, count - 2))
    covariances = np.empty((count, PIXELS, PIXELS))
    for first in range(count):
        subset = ring[:, first + 2 : first + count]
        np.subtract(subset, (subset @ weights)[:, None], out=centred)
        covariances[first] = centred @ centred.T / (count - 3)
    return covariances


def by_update(samples: Array) -> Array:
    """Each pair is taken from the whole set's moments, so errors do not build up."""
    ring = np.vstack([samples, samples[:1]])
    # Short blocks round less than one long sum, and every subset inherits this error.
    whole = Moments.empty(PIXELS).union(
        *(Moments.of(samples[b]) for b in pieces(len(samples), _BLOCK))
    )
    covariances = np.empty((len(samples), PIXELS, PIXELS))
    for first in range(len(samples)):
        covariances[first] = whole.remove(ring[first : first + 2], subset=True).covariance
    return covariances


def measure(size: int, repeats: int, progress: Progress) -> Report:
    counts = np.unique(
        np.geomspace(min(_FEWEST, size), size, 1 + round(3 * np.log10(max(size / _FEWEST, 1))))
        .round()
        .astype(int)
    )
    report, rng = Report(("n", "scratch_s", "update_s", "max_error")), np.random.default_rng(0)
    for count in counts.tolist():
        progress("Timing", int(counts[counts < count].sum()), int(counts.sum()))
        samples = rng.standard_normal((count, PIXELS))
        scratch_s, scratch = timed(partial(from_scratch, samples), repeats)
        update_s, update = timed(partial(by_update, samples), repeats)
        report.rows.append((count, scratch_s, update_s, float(np.abs(scratch - update).max())))

    n, scratch_times, update_times, errors = (
        np.array(report.column(name)) for name in report.headings
    )
    last = n >= n[-1] / 10.5
    slopes = [
        slope(n[last].tolist(), times[last].tolist()) for times in (scratch_times, update_times)
    ]
    report.notes = [
        f"Slopes over the last decade: {slopes[0]:.2f} from scratch, {slopes[1]:.2f} by update",
        f"Largest error: {errors.max() / EPSILON:.1f} machine epsilons, for samples of unit "
        "variance",
    ]
    unit, label = update_times.min(), f"Number of {PIXELS}-pixel samples, N"
    timing = {
        "from scratch": (scratch_times / unit, "k--o"),
        "by update": (update_times / unit, "k-o"),
    }
    error = {
        "largest difference": (errors, "k-o"),
        "machine epsilon": (np.full(len(n), EPSILON), "k--"),
    }
    report.figures = {
        "timing.png": loglog_figure(n, timing, label, "Time over the least time by update"),
        "error.png": loglog_figure(n, error, label, "Difference between the covariances"),
    }
    return report
