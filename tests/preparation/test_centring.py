"""The star is found wherever it is, and every frame is registered."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import psfcli
from psfcli.doubts import total_error
from psfcli.preparation.centring import symmetry_centre
from tests.preparation.support import (
    found_centers,
    jittered,
    noisy,
    scatter,
    starlight,
    write_frames,
)
from tests.support import place, planet, read, ring, spot, write_cube

DIAGONALS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)]) / np.sqrt(2)


def with_spots(cube, centers, distance=28, height=5e4):
    for frame, center in zip(cube, centers):
        for x, y in center + distance * DIAGONALS:
            frame += height * spot(frame.shape, x, y)
    return cube


def scene(kind, centers, seed=0, size=121):
    if kind == "peak":
        return starlight(centers, size, leak=1, seed=seed)
    if kind == "saturated":
        return np.minimum(starlight(centers, size, leak=1, seed=seed), 3e5)
    cube = starlight(centers, size, seed=seed)
    return with_spots(cube, centers) if kind == "spots" else cube


@pytest.mark.slow
@pytest.mark.parametrize("around", [(60, 60), (35.4, 82.7)])
@pytest.mark.parametrize(
    ("kind", "method", "tolerance"),
    [
        ("peak", "its peak", 0.15),
        ("saturated", "symmetry", 0.3),
        ("occulted", "symmetry", 0.3),
        ("spots", "satellite spots", 0.1),
    ],
)
def test_the_star_is_found_anywhere_with_an_honest_error(cli, kind, method, tolerance, around):
    centers = jittered(around=around, spread=1.5)
    write_frames("cube.fits", noisy(scene(kind, centers)))
    result = cli("prepare cube.fits --fwhm 4 --crop 61 -o out.fits")
    assert f"by {method}" in result.stdout and "unsure" not in result.stderr
    errors = found_centers("out.fits") - centers
    assert np.abs(errors.mean(axis=0)).max() < min(
        tolerance, 3 * fits.getval("out.fits", "CENTERR")
    )
    assert scatter(errors) < 0.06
    expected = scene(kind, np.full((16, 2), 30.0), size=61)
    prepared = read("out.fits")
    compared = (np.hypot(*(np.indices((61, 61)) - 30)) > 12) & np.isfinite(prepared)
    assert np.corrcoef(prepared[compared], expected[compared])[0, 1] > 0.98


@pytest.mark.parametrize("seed", range(8))
def test_a_bright_speckle_is_not_taken_for_the_star(cli, seed):
    cli(f"simulate --frames 8 --size 61 --seed {seed} -o cube.fits")
    write_frames("bare.fits", read("cube.fits")[:, 3:, :-2])
    cli("prepare bare.fits --fwhm 4 -o out.fits")
    assert found_centers("out.fits").mean(axis=0) == pytest.approx((30, 27), abs=0.3)


@pytest.mark.parametrize("jitter", [0.1, 1])
def test_a_jump_across_the_frame_is_followed(cli, jitter):
    centers = jittered(around=(35, 40), spread=jitter)
    centers[8:] += (48, 41)
    write_frames("cube.fits", noisy(scene("occulted", centers)))
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    assert read("out.fits", "FRAMES")["KEPT"].all()
    assert_allclose(found_centers("out.fits"), centers, atol=0.3)


@pytest.mark.slow
def test_none_trusts_the_stated_centre_for_the_mean_and_no_align_for_each_frame(cli):
    centers = jittered()
    write_frames("cube.fits", noisy(starlight(centers)), PSFCENTX=42, PSFCENTY=39)
    cli("prepare cube.fits --fwhm 4 --find-star none -o a.fits")
    assert_allclose(found_centers("a.fits"), centers - centers.mean(axis=0) + (42, 39), atol=0.06)
    cli("prepare cube.fits --fwhm 4 --find-star none --no-align --center 41 43 -o b.fits")
    assert_allclose(found_centers("b.fits"), np.tile((41, 43), (16, 1)))
    assert "its place by keywords" in cli("prepare cube.fits --fwhm 4 -o c.fits").stderr
    assert_allclose(found_centers("c.fits"), centers, atol=0.3)


def test_steady_frames_with_a_right_centre_are_not_resampled(cli):
    cube = noisy(starlight([(40, 40)] * 16))
    write_frames("cube.fits", cube, PSFCENTX=40, PSFCENTY=40)
    assert "which symmetry bears out" in cli("prepare cube.fits --fwhm 4 -o out.fits").stdout
    assert np.count_nonzero(read("out.fits") != cube) <= 3


def test_it_says_when_there_is_no_star_and_so_do_later_commands(cli):
    write_frames("cube.fits", noisy(np.zeros((12, 61, 61))))
    assert "the star was not found" in cli("prepare cube.fits --fwhm 4 -o out.fits").stderr
    assert read("out.fits").shape == (12, 61, 61)
    assert "unsure where the star is" in cli("klip out.fits -k 2 -o klip.fits").stderr
    for method in ("peak", "symmetry", "spots"):
        cli.refuses(
            f"prepare cube.fits --fwhm 4 --find-star {method} -o no.fits", method, "--center"
        )


def test_the_brighter_star_of_a_binary_is_taken_with_a_warning(cli):
    centers = jittered(spread=0.3)
    cube = starlight(centers, leak=1) + 0.6 * starlight(np.add(centers, (20, 3)), leak=1)
    write_frames("cube.fits", noisy(cube), rotation=1)
    assert "as in a binary" in cli("prepare cube.fits --fwhm 4 -o out.fits").stderr
    assert_allclose(found_centers("out.fits"), centers, atol=0.15)


def test_a_companion_that_moves_does_not_drag_the_frames(cli):
    centers = jittered(count=24)
    cube = starlight(centers)
    height = 10 * cube.max()
    for frame, (x, y), angle in zip(cube, centers, np.linspace(0, 1, 24)):
        frame += height * spot((81, 81), x + 18 * np.cos(angle), y + 18 * np.sin(angle))
    write_frames("cube.fits", noisy(cube))
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    errors = found_centers("out.fits") - centers
    assert scatter(errors) < 0.1 and np.abs(errors).max() < 0.3


@pytest.mark.slow
def test_of_two_beams_one_is_taken_and_center_chooses(cli):
    centers = jittered(count=8, around=(60, 60))
    beam = starlight(centers, 121)
    cube = np.concatenate([beam, np.zeros((8, 80, 121)), 0.9 * beam], axis=1)
    write_frames("cube.fits", noisy(cube))
    assert "second beam" in cli("prepare cube.fits --fwhm 4 -o a.fits").stderr
    assert_allclose(found_centers("a.fits"), centers, atol=0.3)
    assert read("a.fits").shape == (8, 121, 121)
    cli("prepare cube.fits --fwhm 4 --center 58 258 -o b.fits")
    assert_allclose(found_centers("b.fits"), np.add(centers, (0, 201)), atol=0.3)


@pytest.mark.parametrize(
    "given", ["night", "night/cube.fits --center-frames night/starcenter.fits"]
)
def test_separate_centring_frames_fix_the_star_though_it_moved_since(cli, given):
    centers = jittered(around=(43.3, 38.1))
    earlier = [(41.0, 40.2)] * 2
    write_frames("night/cube.fits", noisy(starlight(centers)))
    write_cube("night/starcenter.fits", noisy(with_spots(starlight(earlier), np.array(earlier))))
    assert "by satellite spots" in cli(f"prepare {given} --fwhm 4 -o out.fits").stdout
    assert_allclose(found_centers("out.fits"), centers, atol=0.12)
    assert sorted(read("out.fits", "INPUTS")["ROLE"]) == ["centring", "science"]


@pytest.mark.slow
@pytest.mark.parametrize("spots", [True, False])
def test_each_channel_has_its_own_centre(cli, spots):
    wavelengths = [1.0, 1.15, 1.3]
    centers = jittered(count=10, around=(50, 50))[:, None] + [(0, 0), (1.2, -0.7), (2.1, -1.6)]
    channels = [starlight(centers[:, n], 101, wavelength=w) for n, w in enumerate(wavelengths)]
    for number, wavelength in enumerate(wavelengths if spots else []):
        with_spots(channels[number], centers[:, number], distance=28 * wavelength)
    write_cube("cube.fits", noisy(np.stack(channels, axis=1)), np.arange(10) * 6, wavelengths)
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    errors = found_centers("out.fits") - centers.reshape(-1, 2)
    assert scatter(errors) < 0.12 and np.abs(errors).max() < (0.12 if spots else 0.3)
    assert read("out.fits").shape == (10, 3, 101, 101)
    assert read("out.fits", "WAVELENGTH").tolist() == wavelengths


def test_dithered_references_of_another_shape_and_brightness_are_registered_to_the_science(cli):
    centers = jittered(count=6, spread=0.2)
    dithers = jittered(count=9, around=(47, 44), spread=0.3, seed=1)
    write_frames("cube.fits", noisy(starlight(centers, fwhm=2.3, boiling=0.005)))
    library = starlight(dithers, 91, fwhm=2.3, boiling=0.005, peak=9e7)
    write_cube("other.fits", noisy(library, seed=1))
    cli("prepare cube.fits --reference other.fits --fwhm 2.3 -o out.fits")
    assert scatter(found_centers("out.fits") - np.vstack([centers, dithers])) < 0.02
    assert read("out.fits", "FRAMES")["ROLE"].tolist() == ["science"] * 6 + ["reference"] * 9
    science, references = (
        read("out.fits")[0, 5:-5, 5:-5],
        read("out.fits", "REFERENCE")[:, 5:-5, 5:-5],
    )
    assert np.std(references / 4.5 - science) < 0.06 * science.std()


def smooth_star(centers, shape):
    rows, columns = np.indices((81, 81))
    squares = np.array([(columns - x) ** 2 + (rows - y) ** 2 for x, y in centers]) / 4**2
    return 2 ** (-4 * squares) if shape == "gaussian" else (1 + 1.28 * squares) ** -2.5


@pytest.mark.parametrize("shape", ["gaussian", "moffat"])
@pytest.mark.parametrize("over", [2, 20])
def test_a_saturated_star_without_speckles_is_followed(cli, shape, over):
    centers = jittered(around=(38.3, 41.7))
    write_frames("cube.fits", np.minimum(noisy(over * 6e4 * smooth_star(centers, shape)), 6e4))
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    errors = found_centers("out.fits") - centers
    assert scatter(errors) < 0.05 and np.abs(errors).max() < 0.3
    assert np.isnan(read("out.fits")[:, 40, 40]).all()


def test_a_plain_star_is_found_past_a_sloping_sky_a_hot_cluster_and_a_wrong_hint(cli):
    centers = jittered(around=(30.3, 45.7))
    cube = noisy(2e3 * smooth_star(centers, "gaussian") + 10 * np.arange(81))
    cube[:, 60:63, 10:13] += np.random.default_rng(0).uniform(1.5e4, 2.5e4, (3, 3))
    write_frames("cube.fits", cube)
    assert "second" not in cli("prepare cube.fits --center 70 10 -o out.fits").stderr
    assert_allclose(found_centers("out.fits"), centers, atol=0.1)
    assert fits.getval("out.fits", "FWHM") == pytest.approx(4, abs=0.2)
    assert np.nanmax(read("out.fits")) < 3e3


def test_references_with_other_speckles_are_centred_by_themselves(cli):
    dithers = jittered(count=4, spread=2, seed=1)
    write_frames("cube.fits", noisy(starlight(jittered())))
    write_cube("other.fits", noisy(starlight(dithers, seed=7)))
    cli("prepare cube.fits --reference other.fits --fwhm 4 -o out.fits")
    assert_allclose(found_centers("out.fits")[16:], dithers, atol=0.3)


def turning_ring(center, angle, height):
    """Inclined by 60°, with its middle 2.5 px from the star."""
    y, x = np.indices((81, 81)) - np.array(place(2.5, 130 - angle, center))[::-1, None, None]
    turn = np.radians(40 - angle)
    along, across = y * np.cos(turn) - x * np.sin(turn), x * np.cos(turn) + y * np.sin(turn)
    return height * np.exp(-((np.hypot(along, 2 * across) - 22) ** 2) / 12.5)


HOT = np.random.default_rng(3).uniform(0.2, 1, (2, 81, 81))
# Each gives the rotation, and what is added to a frame with its star and its angle.
INTRUDERS = {
    "a companion": (10, lambda star, angle: 6e5 * spot((81, 81), *place(25, -angle, star))),
    "a close one": (40, lambda star, angle: 4e5 * spot((81, 81), *place(9, -angle, star))),
    "one at rest": (0, lambda star, angle: 2e6 * spot((81, 81), *place(18, 200, star))),
    "a glow": (60, lambda star, angle: 1e5 * spot((81, 81), 66, 58, fwhm=30)),
    "a ring": (90, lambda star, angle: turning_ring(star, angle, 4e4)),
    "one that hardly turns": (15, lambda star, angle: turning_ring(star, angle, 4e4)),
    "4% of hot pixels": (60, lambda star, angle: 2e5 * HOT[0] * (HOT[1] > 0.968)),
    "8% of warm ones": (60, lambda star, angle: 2e4 * HOT[0] * (HOT[1] > 0.936)),
}


@pytest.mark.parametrize("hint", ["", "--center 40 40"])
@pytest.mark.parametrize("kind", INTRUDERS)
def test_nothing_that_outshines_an_occulted_star_is_taken_for_it(cli, kind, hint):
    rotation, added = INTRUDERS[kind]
    centers = jittered(count=20, around=(41.2, 38.9), spread=0.6)
    others = [added(*each) for each in zip(centers, np.linspace(0, rotation, 20))]
    write_frames("cube.fits", noisy(starlight(centers) + others), rotation)
    cli(f"prepare cube.fits --fwhm 4 {hint} -o out.fits")
    kept = read("out.fits", "FRAMES")["KEPT"]
    assert kept.sum() >= 19
    assert np.hypot(*(found_centers("out.fits") - centers)[kept].T).max() < 0.3


@pytest.mark.parametrize("rotation", [90, 120])
def test_frames_that_lie_still_are_not_registered_on_a_bright_ring(cli, rotation):
    rings = [turning_ring((40, 40), angle, 3e5) for angle in np.linspace(0, rotation, 24)]
    write_frames("cube.fits", noisy(starlight([(40, 40)] * 24) + rings), rotation)
    cli("prepare cube.fits --fwhm 4 --center 40 40 --find-star none -o out.fits")
    assert np.abs(found_centers("out.fits") - 40).max() < 0.3


@pytest.mark.parametrize("seed", [2, 3])
def test_frames_that_jitter_are_not_registered_on_a_bright_ring(cli, seed):
    stars = jittered(spread=0.7, seed=seed)
    rings = [turning_ring(*each, 6e5) for each in zip(stars, np.linspace(0, 90, 16))]
    write_frames("cube.fits", noisy(starlight(stars, boiling=0.08) + rings), 90)
    cli("prepare cube.fits --fwhm 4 --center 40 40 --find-star none -o out.fits")
    assert scatter((found_centers("out.fits") - stars)[read("out.fits", "FRAMES")["KEPT"]]) < 0.5


SKIES = {
    "a faint planet": lambda angles: 5 * planet((61, 61), angles, 20, 40),
    "a bright one": lambda angles: 1e4 * planet((61, 61), angles, 8, 40),
    "a ring": lambda angles: 50 * ring((61, 61), angles),
}


@pytest.mark.parametrize("angles", [[0, 20] * 6, range(0, 60, 5)], ids=["rolls", "ADI"])
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("kind", SKIES)
def test_frames_without_starlight_are_not_registered_on_the_sky(cli, kind, noise, angles):
    cube = np.float32(np.random.default_rng(0).normal(SKIES[kind](np.array(angles)), noise))
    write_cube("cube.fits", cube, angles)
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    assert np.abs(read("out.fits") - cube).max() < 1e-3


def test_twin_stars_are_not_taken_for_a_hidden_one_between_them(cli):
    centers = jittered(around=(30, 40), spread=0.3)
    cube = starlight(centers, leak=1) + 0.95 * starlight(np.add(centers, (20, 0)), leak=1)
    write_frames("cube.fits", noisy(cube), rotation=1)
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    assert_allclose(found_centers("out.fits"), centers, atol=0.15)


def centre_error(**settings):
    observation = psfcli.load(psfcli.InputSettings(inputs="cube.fits", fwhm=4, **settings))
    return total_error(observation.doubts, "center")


def write_channels(stars):
    """Each has speckles of its own."""
    wavelengths = [1, 1.1, 1.2]
    channels = [
        starlight([star] * 8, 61, seed=seed, wavelength=wavelengths[seed])
        for seed, star in enumerate(stars)
    ]
    write_cube("cube.fits", noisy(np.stack(channels, axis=1)), np.arange(8) * 6, wavelengths)


@pytest.mark.parametrize("first", [28.6, 29.3, 30])
def test_channels_with_unrelated_speckles_are_centred_one_by_one(cli, first):
    stars = [(first + 0.7 * number, 30) for number in range(3)]
    write_channels(stars)
    cli("median cube.fits --mode none --fwhm 4 -o out.fits")
    table = read("out.fits", "PREPARATION")
    assert_allclose(np.c_[table["CENTER_X"], table["CENTER_Y"]][:3], stars, atol=0.4)
    assert table["CENTER_X"].mean() == pytest.approx(first + 0.7, abs=0.15)


def test_channels_that_contradict_a_stated_centre_go_into_its_error(cli):
    write_channels([(29, 30), (30, 30), (31, 30)])
    assert centre_error(center=(30, 30)) == pytest.approx(np.sqrt(2 / 3), abs=0.15)


def write_outshone(times, separation, rotation, *, jitter=0, has_halo=False, mirrored=False):
    """A companion so many `times` the brightest speckle. Returns the star's places."""
    stars = jittered(count=12, around=(36.3, 33.9), spread=jitter, seed=1)
    angles = np.linspace(0, rotation, 12)
    places = [place(separation, 70 - angle, star) for star, angle in zip(stars, angles)]
    cube = starlight(stars, 71)
    if has_halo:
        cube += starlight(places, 71, leak=1, peak=times * cube.max())
    else:
        cube += times * cube.max() * np.array([spot((71, 71), *each) for each in places])
    write_cube("cube.fits", noisy(cube[..., ::-1] if mirrored else cube), angles)
    return np.c_[70 - stars[:, 0], stars[:, 1]] if mirrored else stars


@pytest.mark.parametrize(
    ("times", "separation", "rotation", "more"),
    [
        (1000, 7, 30, {}),
        (1000, 7, 30, {"mirrored": True}),
        (1000, 20, 60, {"jitter": 0.5}),
        (150, 20, 60, {"has_halo": True}),
    ],
)
def test_the_star_is_the_centre_of_the_arc_of_a_far_brighter_companion(
    cli, times, separation, rotation, more
):
    stars = write_outshone(times, separation, rotation, **more)
    cli(f"prepare cube.fits --fwhm 4 {'--mirror' * ('mirrored' in more)} -o out.fits")
    assert_allclose(found_centers("out.fits"), stars, atol=0.3)
    assert fits.getval("out.fits", "CENTERR") < 1


def test_a_companion_does_not_contradict_the_right_centre(cli):
    write_outshone(1000, 7, 30)
    assert not centre_error(center=(36.3, 33.9))


def test_a_companion_that_drowns_the_star_leaves_the_centre_unknown_unless_it_is_stated(cli):
    stars = write_outshone(1000, 20, 60, jitter=0.3, has_halo=True)
    assert np.isnan(centre_error())
    cli("prepare cube.fits --fwhm 4 --center 36.3 33.9 --find-star none -o out.fits")
    assert scatter(found_centers("out.fits") - stars) < 0.3


@pytest.mark.parametrize(("separation", "rotation"), [(10, 15), (20, 15), (20, 30), (10, 40)])
def test_nor_is_such_a_companion_taken_for_the_star_on_a_short_arc(cli, separation, rotation):
    stars = write_outshone(1000, separation, rotation, jitter=0.5, has_halo=True)
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    miss = np.abs((found_centers("out.fits") - stars).mean(axis=0)).max()
    (error,) = [row["ERROR"] for row in read("out.fits", "DOUBTS") if row["QUANTITY"] == "center"]
    assert np.isnan(error) or miss < 3 * error


@pytest.mark.parametrize("rotation", [15, 60])
def test_a_bare_star_that_drifts_as_the_field_turns_is_no_companion(cli, rotation):
    centers = jittered(spread=0.1) + np.outer(np.linspace(-2, 2, 16), (1, 0.5))
    write_frames("cube.fits", noisy(starlight(centers, leak=1)), rotation)
    cli("prepare cube.fits --fwhm 4 -o out.fits")
    assert_allclose(found_centers("out.fits"), centers, atol=0.15)
    assert fits.getval("out.fits", "CENTERR") < 0.15


def test_two_clear_annuli_place_the_star_in_a_small_frame():
    frame = noisy(starlight([(25.4, 24.7)], size=51))[0]
    frame[np.hypot(*(np.indices(frame.shape) - 25)) < 6] = np.nan  # the mask fills the third
    found = symmetry_centre(frame, 25, 25, fwhm=4)
    assert found.is_sure(4) and found[:2] == pytest.approx((25.4, 24.7), abs=0.2)
