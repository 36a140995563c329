"""The matched filter's sums along tracks."""

import numpy as np
import pytest
from scipy import ndimage

from psfcli.backend import kernels
from psfcli.backend.tracks import sum_along_tracks
from psfcli.hotelling.observer import MatchedFilter
from psfcli.psf.stamps import Stamp
from tests.backend.fences import fenced  # noqa: F401
from tests.support import mismatch, spot

SIZE = 45
LOPSIDED = spot((21, 21), 10, 10) + 0.3 * spot((21, 21), 14, 8)


def sums_at(points, residuals, weights, angles, parts=None, known=None, gaps=None):
    turns = np.radians(angles)
    matrices = np.array(
        [[[np.cos(a), -np.sin(a), 22], [np.sin(a), np.cos(a), 21.5]] for a in turns]
    )
    matched_filter = MatchedFilter(Stamp(LOPSIDED), flux=2, fwhm=4, zoom=1)
    numbers = np.arange(len(angles))[::-1]
    scales = 1.0 + np.arange(len(angles))
    sums = sum_along_tracks(
        residuals,
        numbers,
        weights=weights,
        known=np.ones((1, SIZE, SIZE), bool) if known is None else known,
        gaps=np.array(gaps or [0] * len(angles)),
        filters=matched_filter.splines,
        matrices=matrices,
        scales=scales,
        parts=np.array(parts or [0] * len(angles)),
        points=points,
    )
    return sums, matched_filter.kernel, zip(numbers, matrices, scales)


def test_the_signal_is_the_correlation_read_along_the_track():
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(3, SIZE, SIZE)).astype("f4")
    weights = rng.uniform(0.5, 2, (SIZE, SIZE))
    points = rng.uniform(-11, 11, (2, 50))
    ((signal, _),), kernel, frames = sums_at(points, residuals, weights, [0, 25, 140])
    expected = 0
    for number, matrix, scale in frames:
        filtered = ndimage.correlate(residuals[number] * weights, kernel, mode="constant")
        x, y = matrix[:, :2] @ points + matrix[:, 2:]
        expected = expected + scale * ndimage.map_coordinates(filtered, [y, x])
    assert mismatch(signal, expected) < 1e-2  # the spline of the kernel is cut off at its edge


@pytest.mark.parametrize(
    ("count", "reach"),
    [(4, 24), (3000, 24), (3000, 3.6)],
    ids=["few tiles", "all tiles", "tiles that only the spline reaches"],
)
def test_the_kernel_equals_its_definition_up_to_the_edges_and_beyond(count, reach, monkeypatch):
    rng = np.random.default_rng(count)
    residuals = rng.normal(size=(5, SIZE, SIZE)).astype("f4")
    weights = rng.uniform(0, 2, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) > 0.1)
    points = rng.uniform(-reach, reach, (2, count))
    known = rng.random((4, SIZE, SIZE)) > 0.001
    known[3, :, -2:] = False
    angles = np.arange(5) * 33
    arguments = (points, residuals, weights, angles, [0, 0, 2, 1, 2], known, [2, 0, 0, 3, 1])
    compiled, *_ = sums_at(*arguments)
    monkeypatch.setattr(kernels, "available", lambda name: False)
    plain, *_ = sums_at(*arguments)
    assert compiled.shape == (3, 2, count)
    for quantity in range(2):
        assert mismatch(compiled[:, quantity], plain[:, quantity]) < 1e-4
