"""`pca` in SDI: one basis for channels that are magnified to the longest."""

import numpy as np
import pytest
from scipy import ndimage

import psfcli
from psfcli import Observation, PcaSettings
from tests.support import mismatch, planet, spectral_speckles

SHAPE = (41, 41)
WAVELENGTHS = np.array([1.1, 1.3, 1.0, 1.2])
ANGLES = np.linspace(0, 60, 6)
CUBE = spectral_speckles(6, WAVELENGTHS)
RADII = np.hypot(*(np.indices(SHAPE) - 20))


def reduced(cube=CUBE, *, mask=None, library=None, **options):
    observation = Observation.from_arrays(
        cube, ANGLES, wavelengths=WAVELENGTHS, fwhm=3, library=library
    )
    return psfcli.reduce(observation, PcaSettings(**options), mask=mask)


def magnified(cube, zooms):
    """By SciPy, keeping the flux."""
    result = np.empty(cube.shape)
    for exposure, channel in np.ndindex(cube.shape[:2]):
        places = (np.indices(SHAPE) - 20) / zooms[channel] + 20
        image = cube[exposure, channel].astype(float)
        result[exposure, channel] = ndimage.map_coordinates(image, places, mode="mirror")
    return result / zooms[:, None, None] ** 2


@pytest.mark.parametrize("mode", ["sdi", "adi+sdi", "adi+sdi+rdi"])
def test_the_residuals_are_those_of_one_basis_shrunk_back(mode):
    library = spectral_speckles(3, WAVELENGTHS, seed=1) if "rdi" in mode else None
    found = reduced(inner=0, outer=100, components=(2, 1), mode=mode, library=library).residuals()
    zooms = 1.3 / WAVELENGTHS
    lined_up = magnified(CUBE if library is None else np.concatenate([CUBE, library]), zooms)
    together = lined_up.reshape(6 if mode == "sdi" else 1, -1, 41 * 41)
    for count, residuals in zip((2, 1), found):
        bases = np.linalg.svd(together, full_matrices=False)[2][:, :count]
        left = (together - together @ bases.swapaxes(1, 2) @ bases).reshape(lined_up.shape)
        expected = magnified(left[:6], 1 / zooms)
        assert mismatch(residuals[..., RADII < 11], expected[..., RADII < 11]) < 1e-3


def test_the_shortest_channel_is_subtracted_out_to_the_edge():
    shortest = reduced(inner=3, components=3).residuals()[0, :, 2]
    rim = (RADII > 17) & (RADII < 19.5)  # magnified, this lies past the frame
    assert np.isfinite(shortest[:, rim]).all()
    assert shortest[:, rim].std() < 0.3 * CUBE[:, 2, rim].std()


@pytest.mark.parametrize("separation", [13, 17])
def test_a_masked_planet_keeps_its_flux_in_every_channel(separation):
    source = 50 * planet(SHAPE, ANGLES, separation, 40)[:, None]
    image = 50 * planet(SHAPE, [0], separation, 40)[0]
    options = {"inner": 3, "outer": 20, "components": 2, "mask": image > 0.05}
    change = reduced(CUBE + source, **options).channels - reduced(**options).channels
    assert change[0][:, image > 25].sum(axis=1) == pytest.approx(image[image > 25].sum(), rel=0.05)


def test_a_missing_pixel_takes_only_its_neighbours():
    cube = CUBE.copy()
    cube[2, 0, 12, 25] = np.nan
    missing = np.isnan(reduced(cube, inner=0, outer=19, components=2).residuals()[0]) & (RADII < 19)
    assert missing[2, 0, 12, 25]
    assert missing.sum() == missing[2, 0, 11:14, 24:27].sum()


def test_too_few_channels_at_the_rim_are_warned_of():
    assert any("few channels" in each for each in reduced(mode="sdi", components=3).warnings)
    assert not reduced(mode="sdi", components=3, outer=12).warnings
