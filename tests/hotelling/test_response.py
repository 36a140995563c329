"""The flux map shows a faint planet's own flux, wherever it is."""

import numpy as np
import pytest

import psfcli
from psfcli.hotelling import response
from tests.support import place, planet, speckles, spot

ANGLES = np.linspace(0, 20, 24)


def shares_shown(observation, with_planets, groups):
    """(group, planet): what planets of S/N 1 add to the map, over their fluxes."""
    settings = psfcli.HotellingSettings(no_residuals=True)
    empty = psfcli.search(observation, settings)
    shares = []
    for places in groups:
        x, y = np.round([place(*each, observation.grid.center) for each in places]).astype(int).T
        dx, dy = x - observation.grid.center[0], y - observation.grid.center[1]
        fluxes = empty.flux_error[y, x]
        planets = list(zip(np.hypot(dx, dy), np.degrees(np.arctan2(-dx, dy)), fluxes))
        flux = psfcli.search(with_planets(planets), settings).flux
        shares.append((flux - empty.flux)[y, x] / fluxes)
    return np.array(shares)


@pytest.mark.slow
def test_from_edge_to_edge_in_sdi(cli):
    """The response rises a hundredfold from the inner edge, and falls again by a third."""
    wavelengths = ",".join(map(str, np.linspace(1, 1.6, 8).round(3)))
    cli(f"simulate --frames 12 --size 71 --wavelengths {wavelengths} --no-planets -o ifs.fits")
    observation = psfcli.load(psfcli.InputSettings(inputs=("ifs.fits",)))
    groups = [[(5.5, a), (20, a + 90), (33.5, a + 200)] for a in range(10, 360, 52)]
    shares = shares_shown(observation, lambda planets: psfcli.inject(observation, planets), groups)
    assert np.median(shares, axis=0) == pytest.approx(1, rel=0.2)


def test_in_a_sector_of_strong_speckles_and_beside_it():
    """The responses there differ sevenfold."""
    dy, dx = np.indices((81, 81)) - 40
    strength = 0.1 + 0.5 * np.exp(-0.5 * (dx / np.hypot(dx, dy).clip(1) / 0.3) ** 2)
    drifting = speckles(24, 81, noise=0)
    noise = 0.3 * np.random.default_rng(1).normal(size=drifting.shape)
    cube = 500 + (drifting - drifting.mean(axis=0)) * strength + noise

    def observed(planets=()):
        frames = cube + sum(flux * planet((81, 81), ANGLES, r, a) for r, a, flux in planets)
        psf = spot((21, 21), 10, 10)
        return psfcli.Observation.from_arrays(frames, ANGLES, center=(40, 40), psf=psf)

    groups = [[(r, 10 + 180 * (r % 2)), (r, 100)] for r in (22, 25, 28, 31, 34)]
    shares = shares_shown(observed(), observed, groups)
    assert np.median(shares, axis=0) == pytest.approx(1, rel=0.15)


def test_a_failed_probe_misleads_no_others():
    radii = np.repeat(np.arange(10.0, 50, 2), 3)
    angles = 137.5 * (np.arange(60) // 3) + 120 * np.arange(60)
    values = 2 * np.log(radii)
    values[31] -= 5
    rings, table = response._smoothed(response._Probes(radii, angles), values, np.full(60, 2.5))
    assert np.abs(table - 2 * np.log(rings)[:, None]).max() < 0.15
