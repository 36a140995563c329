import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from psfcli.geometry.combine import combine
from psfcli.geometry.filters import highpass
from psfcli.geometry.references import ReferenceRule, Rows
from psfcli.geometry.resample import Splines, recentred, zoom_matrix
from psfcli.geometry.sky import Field, total_rotation
from psfcli.geometry.stamps import Stamp
from psfcli.geometry.zones import make_zones
from psfcli.runtime.context import running
from tests.support import centroid, place, planet, spot

IDENTITY = zoom_matrix(1, (0, 0))


@pytest.mark.parametrize("shape", [(4, 5), (30, 41), (33, 12), (64, 60)])
def test_the_spline_kernels_equal_scipy(shape):
    rng = np.random.default_rng(0)
    planes = rng.normal(size=(3, *shape)).astype("f4")
    y, x = rng.random((2, 1500)) * (np.array(shape)[:, None] - 1)
    expected = [ndimage.map_coordinates(plane, [y, x], mode="mirror") for plane in planes]
    assert_allclose(Splines(planes).sample(x, y, IDENTITY), expected, atol=3e-6)
    assert_allclose(
        Splines(planes).sample(x, y, IDENTITY, range(0, 3, 2)), expected[::2], atol=3e-6
    )


def test_missing_pixels_stay_local_and_do_not_ring():
    image = 1000 + 100 * spot((31, 31), 15, 15, 14)
    holed = image.copy()
    holed[10, 12] = holed[20:22] = np.nan
    whole, moved = (
        recentred(each[None], (0.4, 0.3), (0, 0), (30, 30))[0] for each in (image, holed)
    )
    assert np.isnan(moved).sum() == 4 + 3 * 30
    assert np.nanmax(np.abs(moved - whole)) < 0.3
    assert_allclose(recentred(holed[None], (1, 0), (0, 0), (31, 30))[0], holed[:, 1:], rtol=1e-6)


def test_magnifying_keeps_flux_over_the_changed_pixel_area():
    image, (dy, dx) = spot((41, 41), 27, 16), np.indices((81, 81)) - 40.0
    magnified = Splines(image[None]).sample(dx, dy, zoom_matrix(1 / 1.37, (20, 20)))
    assert np.nansum(magnified) / 1.37**2 == pytest.approx(image.sum(), rel=1e-4)


def stack(frames, field, angles, method="mean"):
    pixels = np.arange(frames[0].size)
    values = frames.reshape(1, len(frames), 1, -1).astype("f4")
    with running() as context:
        image, _ = combine(values, pixels, np.array([len(pixels)]), field, angles, method, context)
    return image.reshape(field.shape)


@pytest.mark.parametrize("size", [32, 33])
@pytest.mark.parametrize("center", [(16, 16), (15.5, 15.5), (14.3, 17.7)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_turning_source_stacks_at_its_place_with_its_flux(size, center, mirrored):
    angles = np.linspace(0, 90, 10)
    frames = planet(
        (size, size), angles, 7, 40, (size - 1 - center[0], center[1]) if mirrored else center, 3
    )
    frames = frames[:, :, ::-1] if mirrored else frames
    image = stack(frames, Field((size, size), center, mirrored), angles)
    assert_allclose(centroid(image), place(7, 40, center), atol=0.01)
    assert np.nansum(image) == pytest.approx(frames[0].sum(), rel=1e-3)


def test_a_positive_angle_turns_counter_clockwise():
    image = stack(spot((41, 41), 30, 20)[None], Field((41, 41), (20, 20)), np.array([30.0]))
    assert_allclose(centroid(image) - 20, (8.66, 5), atol=0.01)


@pytest.mark.parametrize("count", [6, 7])
def test_combiners_equal_their_definitions(count):
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(count, 12, 12)) * np.arange(1, count + 1)[:, None, None]
    frames[rng.random(frames.shape) < 0.1] = np.nan
    weights = np.isfinite(frames) / np.nanvar(frames, axis=(1, 2), ddof=1, keepdims=True)
    expected = {
        "mean": np.nanmean(frames, axis=0),
        "median": np.nanmedian(frames, axis=0),
        "weighted": np.nansum(frames * weights, axis=0) / weights.sum(axis=0),
    }
    for method, image in expected.items():
        assert_allclose(
            stack(frames, Field((12, 12), (6, 6)), np.zeros(count), method), image, atol=1e-5
        )


def test_zones_tile_the_annulus_from_plus_x_towards_plus_y():
    field = Field((41, 41), (20, 20))
    zones = make_zones(field, 5, 15, 2, 4, margin=2)
    radii = field.radii().ravel()
    assert sorted(np.concatenate([z.pixels for z in zones])) == list(
        np.flatnonzero((radii >= 5) & (radii < 15))
    )
    owner = {pixel: (z.annulus, z.sector) for z in zones for pixel in z.pixels}
    for (dx, dy), zone in {
        (5, 0): (0, 0),
        (0, 5): (0, 1),
        (-10, 0): (1, 2),
        (3, -9): (0, 3),
    }.items():
        assert owner[(20 + dy) * 41 + 20 + dx] == zone
    dx, dy = field.offsets(zones[0].margin)
    assert (np.hypot(dx, dy).min(), dx.min(), dy.min()) == (pytest.approx(5.1, abs=0.1), -1, -1)
    assert 11.5 < np.hypot(dx, dy).max() < 12


def allowed(angles, wavelengths=(1,), modes="adi", radius=10, **rule):
    exposure = np.repeat(np.arange(len(angles)), len(wavelengths))
    rows = Rows(exposure, np.array(angles, float)[exposure], np.resize(wavelengths, len(exposure)))
    return ReferenceRule(frozenset(modes.split("+")), **rule).allowed(
        rows, np.arange(len(exposure)), radius
    )


def test_the_movement_rule_is_the_distance_between_planet_positions():
    angles, wavelengths = [0, 5, 12, 40], np.array([1, 1.1, 1.3])
    places = np.array([10 * np.exp(1j * np.radians(a)) / w for a in angles for w in wavelengths])
    distance = np.abs(places - places[:, None]) * np.tile(wavelengths, 4)[:, None]
    assert np.array_equal(allowed(angles, wavelengths, "adi+sdi", movement=2), distance >= 2)
    same_time = np.kron(np.eye(4), np.ones((3, 3))) > 0
    assert np.array_equal(
        allowed(angles, wavelengths, "sdi", movement=2), (distance >= 2) & same_time
    )


@pytest.mark.parametrize("wrapped", [[170, 175, -180, -175], [350, 355, 0, 5]])
def test_exclusion_is_modulo_360(wrapped):
    expected = np.abs(np.subtract.outer(range(4), range(4))) >= 2
    assert np.array_equal(allowed(wrapped, exclusion_angle=10), expected)
    assert total_rotation(np.array(wrapped)) == 15


def test_a_target_is_never_its_own_reference():
    assert np.array_equal(allowed([0, 0, 0]), ~np.eye(3, dtype=bool))


def test_highpass_removes_a_background_and_keeps_gaps():
    image = 100 + spot((41, 41), 20, 20)
    image[3, 3] = np.nan
    filtered = highpass(image, 12)
    assert np.isnan(filtered).sum() == 1 and abs(filtered[0, 0]) < 1e-4
    assert filtered[20, 20] == pytest.approx(1 - 16 / (16 + 144), abs=1e-3)


@pytest.mark.parametrize("offset", [0, 0.25, 0.5])
@pytest.mark.parametrize(
    ("shape", "peak"), [((21, 21), (10, 10)), ((20, 20), (9.5, 9.5)), ((25, 22), (12.3, 9.1))]
)
def test_a_stamp_keeps_flux_and_centroid(offset, shape, peak):
    stamp, plane = Stamp(spot(shape, *peak)), np.zeros((41, 41))
    stamp.add_to(plane, 20 + offset, 18 - offset, 3)
    assert stamp.peak.fwhm == pytest.approx(4, abs=1e-4)
    assert plane.sum() == pytest.approx(3 * stamp.image.sum(), rel=1e-5)
    assert_allclose(centroid(plane), (20 + offset, 18 - offset), atol=1e-3)
    assert_allclose(plane, 3 * spot((41, 41), 20 + offset, 18 - offset), atol=0.01)
