"""Sources so bright that their own changes, or their shape, matter more than the speckles."""

import numpy as np
import pytest

import psfcli
from tests.support import planet, speckles, spot

ANGLES = np.linspace(0, 60, 20)
SHAPE = (61, 61)


def search(added, *, fwhm=4.0, frames=None):
    cube = (speckles(20, 61) if frames is None else frames) + added
    psf = spot((21, 21), 10, 10, fwhm)
    observation = psfcli.Observation.from_arrays(cube, ANGLES, psf=psf, center=(30, 30))
    return psfcli.search(observation, psfcli.HotellingSettings())


def test_a_companion_that_varies_keeps_its_place_and_its_mean_flux():
    fluxes = 2e4 * (1 + 0.05 * np.random.default_rng(1).normal(size=20))
    found = search(fluxes[:, None, None] * planet(SHAPE, ANGLES, 20, 40)).candidates
    assert (found["SEP"][0], found["PA"][0]) == pytest.approx((20, 40), abs=0.02)
    assert found["FLUX"][0] == pytest.approx(fluxes.mean(), rel=0.005)
    assert abs(found["FLUX"][0] - fluxes.mean()) < 4 * found["FLUX_ERR"][0]
    assert found["FLUX_ERR"][0] < fluxes.std() / 2  # some of its changes could be cloud
    assert found["CAUTION"][0] == "" and found["MISFIT"][0] < 0.01
    assert all(found["CAUTION"][1:] != "") or found["FAP_FIELD"][1:].min() > 0.01


@pytest.mark.parametrize(("flux", "scatter"), [(300, 0.03), (100, 0.1)])
def test_the_error_allows_for_changes_that_only_whitening_shows(flux, scatter):
    seeing = 1 + scatter * np.random.default_rng(2).normal(size=(20, 1, 1))
    found = search(flux * seeing / seeing.mean() * planet(SHAPE, ANGLES, 18, 40)).candidates
    assert abs(found["FLUX"][0] - flux) < 3 * found["FLUX_ERR"][0] < 0.1 * flux


@pytest.mark.parametrize("flux", [3e4, 3e5])
def test_a_bright_sharp_source_is_secure_and_is_the_peak_of_a_whole_map(flux):
    result = search(flux * planet(SHAPE, ANGLES, 15, 30, fwhm=1.7), fwhm=1.7)
    found = result.candidates
    assert found["CAUTION"][0] == "" and found["FAP_FIELD"][0] < 1e-6
    assert found["FLUX"][0] == pytest.approx(flux, rel=0.03)
    near = result.flux[38:49, 17:29]
    assert near.max() == pytest.approx(flux, rel=0.25) and near.min() > -0.1 * flux


def test_no_flux_is_better_known_than_the_psf_can_be_drawn():
    """Noise alone would give this one to a part in a million."""
    result = search(2e5 * planet(SHAPE, ANGLES, 20.3, 40))
    found, peak = result.candidates, np.nanargmax(result.flux)
    assert 5e-4 < result.flux_error.flat[peak] / result.flux.flat[peak] < 2e-3
    assert abs(found["FLUX"][0] - 2e5) < 3 * found["FLUX_ERR"][0]
    assert 5e-4 < found["FLUX_ERR"][0] / 2e5 < 2e-3


def test_a_source_unlike_the_psf_is_a_poor_fit_and_is_shown_as_it_is():
    result = search(500 * planet(SHAPE, ANGLES, 20, 0, fwhm=6))
    found = result.candidates
    assert "poor fit" in found["CAUTION"][0]
    assert found["WIDTH_MAX"][0] == pytest.approx(1.5, abs=0.1)
    best_fit = 500 * 2 * 6**2 / (6**2 + 4**2)  # of the PSF to it, by least squares
    assert abs(found["FLUX"][0] - best_fit) < 2 * found["FLUX_ERR"][0] < 2 * best_fit
    assert abs(found["SEP"][0] - 20) < 2 * found["POS_ERR"][0]
    along_radius = result.cutouts[0][:, len(result.cutouts[0]) // 2]
    top = np.nanargmax(along_radius)
    assert along_radius[[top - 3, top + 3]] / along_radius[top] == pytest.approx(0.5, abs=0.05)


def test_the_image_holds_the_data_and_no_drawn_source():
    faint = planet(SHAPE, ANGLES, 18, 0) + planet(SHAPE, ANGLES, 21, 0)
    result = search(0.8 * faint)
    column = result.image[44:56, 30] / result.image[44:56, 30].max()
    expected = faint[0, 44:56, 30] / faint[0, 44:56, 30].max()
    assert np.corrcoef(column, expected)[0, 1] > 0.9


def test_an_undersampled_psf_gets_a_warning():
    noise = np.random.default_rng(0).normal(size=(20, *SHAPE))
    for fwhm, warned in ((1.3, True), (2.5, False)):
        result = search(30 * planet(SHAPE, ANGLES, 20, 40, fwhm=fwhm), fwhm=fwhm, frames=noise)
        assert any("undersampled" in warning for warning in result.warnings) == warned
    assert result.candidates["FLUX"][0] == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize("position_angle", [200, 220])
def test_sources_that_saturate_the_map_still_settle(position_angle):
    """They are too faint for the fit without whitening, and a thousand times the noise."""
    angles = np.linspace(150, 230, 8)
    both = 30 * planet((41, 41), angles, 12, 40) + 60 * planet((41, 41), angles, 12, position_angle)
    cube = np.stack([speckles(8, seed=seed, modes=2) + both for seed in (0, 1)], axis=1)
    observation = psfcli.Observation.from_arrays(cube, angles, wavelengths=[1.6, 1.6], fwhm=4)
    result = psfcli.search(observation, psfcli.HotellingSettings())
    assert result.candidates["FLUX"][:2] == pytest.approx([60, 30], rel=0.01)
    assert result.candidates["SEP"][:2] == pytest.approx([12, 12], abs=0.03)
    assert not any("did not settle" in warning for warning in result.warnings)


def test_a_fit_that_does_not_settle_is_marked(monkeypatch):
    monkeypatch.setattr("psfcli.hotelling.removal._MOST_STEPS", 1)
    monkeypatch.setattr("psfcli.hotelling.removal._STEPS_ON_TRACK", 0)
    result = search(15 * planet(SHAPE, ANGLES, 20, 40))
    assert "poor fit" in result.candidates["CAUTION"][0]
    assert any("did not settle" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_pair_of_speckles_is_no_secure_planet():
    """In this empty field the wind leaves two lasting speckles, which take large fluxes to fit."""
    from psfcli.bench.common import simulated

    found = psfcli.search(simulated(40, seed=88), psfcli.HotellingSettings()).candidates
    assert 4 < found["SNR"][0] < 5.5
    assert found["FAP_FIELD"].min() > 0.01
