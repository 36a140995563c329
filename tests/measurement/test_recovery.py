"""A trial of a search shows what a planet that was in the frames would."""

import numpy as np
import pytest

import psfcli
from psfcli.bench.reliability import experiment_on
from psfcli.defaults import resolve
from psfcli.runtime.context import running
from psfcli.settings.kinds import Planet
from tests.support import planet, spectral_speckles, spot

ANGLES = np.linspace(0, 60, 12)


@pytest.mark.parametrize("wavelengths", [[1.5], [1.5, 1.65, 1.8]])
@pytest.mark.parametrize("snr", [2.5, 6])
def test_a_planet_adds_the_same_flux_at_the_edge_of_the_frames(wavelengths, snr):
    cube = spectral_speckles(12, wavelengths, size=61, noise=5)
    psf = [spot((21, 21), 10, 10)] * len(wavelengths)
    options = {"center": (30, 30), "wavelengths": wavelengths, "psf": psf, "fwhm": 4}
    x, y = np.array([30.0]), np.array([58.0])
    with running() as context:

        def experiment(frames):
            observation = psfcli.Observation.from_arrays(frames, ANGLES, **options)
            settings = resolve(psfcli.HotellingSettings(), observation, context)
            return experiment_on(observation, settings, context)

        empty = experiment(cube)
        before, noise, _ = np.ravel(empty.untouched(x, y))
        flux = snr * noise
        held = experiment(cube + flux * planet((61, 61), ANGLES, 28, 0)[:, None])
        added = empty.trial([Planet(28, 0, flux)], context).signal
    assert added == pytest.approx(held.untouched(x, y).signal - before, rel=0.02)
