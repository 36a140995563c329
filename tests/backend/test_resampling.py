"""The resampling kernels against their definitions, and those against SciPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import ndimage

from psfcli.backend import kernels
from psfcli.backend.resampling import Splines, bridge_gaps, correlate, cube_splines
from tests.backend.fences import fenced  # noqa: F401
from tests.support import spot

IDENTITY = np.eye(2, 3)


@pytest.fixture(params=["kernel", "definition"])
def route(request, monkeypatch):
    if request.param == "definition":
        monkeypatch.setattr(kernels, "available", lambda kernel: False)


@pytest.mark.parametrize("shape", [(4, 5), (30, 41), (33, 12), (64, 60)])
def test_splines_equal_scipys_each_under_its_own_matrix(route, shape):
    rng = np.random.default_rng(0)
    images = rng.normal(size=(4, *shape)).astype("f4")
    y, x = rng.random((2, 1500)) * (np.array(shape)[:, None] - 1)
    zooms = [1, 0.5, 0.5, 1]
    expected = [
        ndimage.map_coordinates(image, [zoom * y, x], mode="mirror")
        for image, zoom in zip(images, zooms)
    ]
    matrices = np.array([[[1, 0, 0], [0, zoom, 0]] for zoom in zooms])
    assert_allclose(Splines(images).sample(x, y, matrices), expected, atol=3e-6)


@pytest.mark.parametrize("shape", [(1, 7), (4, 5), (24, 24), (33, 12)])
@pytest.mark.parametrize("missing", [0, 0.05, 0.6, 1])
def test_the_spline_kernels_equal_their_definitions_round_gaps(shape, missing, monkeypatch):
    rng = np.random.default_rng(0)
    images = rng.normal(size=(5, *shape)).astype("f4")
    images[rng.random(images.shape) < missing] = np.nan
    images[3, shape[0] // 2] = images[3, :, 0] = np.nan
    y, x = rng.uniform(-2, np.array(shape)[:, None] + 1, (2, 1500))
    x[:300] = x[:300].round()
    y[200:500] = y[200:500].round()
    x[0] = np.nan

    def results():
        splines = Splines(images)
        rotation = np.array([[0.8, 0.6, -1], [-0.6, 0.8, 3]])
        return [
            splines.coefficients,
            splines.sample(x, y, IDENTITY),
            splines.sample(x, y, rotation),
        ]

    compiled = results()
    monkeypatch.setattr(kernels, "available", lambda kernel: False)
    for definition, kernel in zip(results(), compiled):
        assert_allclose(definition, kernel, atol=2e-5)


def test_missing_pixels_stay_local_and_do_not_ring(route):
    image = 1000 + 100 * spot((31, 31), 15, 15, 14)
    holed = image.copy()
    holed[10, 12] = holed[20:22] = np.nan
    y, x = np.indices((30, 30), float)
    whole, moved = Splines(np.array([image, holed])).sample(x + 0.4, y + 0.3, IDENTITY)
    assert np.isnan(moved).sum() == 4 + 3 * 30
    assert np.nanmax(np.abs(moved - whole)) < 0.3
    unmoved = Splines(holed[None]).sample(x + 1, y, IDENTITY)
    assert_allclose(unmoved.reshape(30, 30), holed[:30, 1:], rtol=1e-6)


def test_a_gap_is_bridged_from_the_nearer_data_and_is_level_at_an_edge():
    y, x = np.indices((9, 12), float)
    plane = 2 * x + 5 * y
    holed = plane.copy()
    holed[4, 1:11] = holed[:, 0] = np.nan
    bridged = bridge_gaps(holed)
    assert_allclose(bridged[:, 1:], plane[:, 1:])
    assert_allclose(bridged[:4, 0], plane[:4, 1])


@pytest.mark.parametrize("exposures", [slice(0, 19), slice(7, 9), slice(18, 19)])
def test_a_cubes_splines_give_what_those_of_its_frames_do(route, exposures):
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(19, 3, 17, 22)).astype("f4")
    cube[8:, 2][rng.random((11, 17, 22)) < 0.03] = np.nan
    dx, dy = rng.uniform(-12, 12, (2, 700))
    channels, zooms = np.array([2, 0]), np.array([0.8, 1.25])
    splines = cube_splines(cube, empty=np.empty)
    for part in splines.parts:
        splines.fit(part)
    out = np.empty((2, exposures.stop - exposures.start, 700), "f4")
    matrices = np.array([[[zoom, 0, 10.3], [0, zoom, 8]] for zoom in zooms])
    splines.sample(channels, exposures, dx, dy, matrices, out=out)
    for values, channel, zoom in zip(out, channels, zooms):
        frames = Splines(cube[exposures, channel])
        expected = frames.sample(10.3 + zoom * dx, 8 + zoom * dy, IDENTITY)
        assert 0.2 < np.isfinite(expected).mean() < 0.95
        assert_allclose(values, expected, atol=1e-5)


def test_fewer_y_than_x_are_refused_and_not_read_past():
    with pytest.raises(ValueError, match="ys"):
        Splines(np.ones((1, 5, 5))).sample(np.zeros(9), np.zeros(8), IDENTITY)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (9, 32), (40, 71)])
@pytest.mark.parametrize("sides", [(1, 15), (15, 1), (3, 5)])
def test_sums_of_neighbours_mirror_the_edges_and_skip_weights_of_zero(route, shape, sides):
    rng = np.random.default_rng(0)
    image = rng.normal(size=shape).astype("f4")
    image[5::20, 30::20] = np.nan
    weights = rng.normal(size=sides)
    weights.flat[1] = 0
    padded = np.pad(image, [(side // 2, side // 2) for side in sides], mode="reflect")
    terms = sliding_window_view(padded, sides) * weights
    expected = terms.sum(axis=(2, 3), where=weights != 0)
    assert_allclose(correlate(image, weights), expected, atol=1e-6)
