"""Cloud that is too thin to tell from speckles by the halo, but that a companion shows."""

import numpy as np
import pytest

from tests.preparation.support import noisy, starlight
from tests.support import planet, read, write_cube, write_psf

ANGLES = np.linspace(0, 60, 20)
FLUX = 1e5
THIN = np.random.default_rng(1).uniform(0.85, 1, 20)


def flux_by(cli, command, *, halo, companion, flux=FLUX, seed=0):
    """Over the truth, with its error. The two are dimmed by factors (time,)."""
    light = starlight([(25, 25)] * 20, size=51, seed=seed) * halo[:, None, None]
    light += flux * planet((51, 51), ANGLES, 16, 70) * companion[:, None, None]
    write_cube("cube.fits", noisy(light), ANGLES, PSFCENTX=25, PSFCENTY=25)
    write_psf()
    if command == "hotelling":
        cli("hotelling cube.fits --psf psf.fits -o out.fits --overwrite")
    else:
        cli("klip cube.fits --psf psf.fits -k 5 -o klip.fits")
        cli("measure klip.fits --at 16 70 -o out.fits")
    row = read("out.fits", "CANDIDATES" if command == "hotelling" else "COMPANIONS")[0]
    return row["FLUX"] / flux, row["FLUX_ERR"] / flux


@pytest.mark.parametrize("command", ["measure", "hotelling"])
def test_the_error_covers_what_thin_cloud_takes(cli, command):
    flux, error = flux_by(cli, command, halo=THIN, companion=THIN)
    assert flux == pytest.approx(THIN.mean(), abs=0.02)
    assert (1 - flux) / 2 < error < 2 * (1 - flux)


def test_so_it_does_for_a_source_too_faint_to_show_the_cloud_clearly(cli):
    misses = []
    for seed in range(6):
        thin = np.random.default_rng(seed).uniform(0.85, 1, 20)
        flux, error = flux_by(cli, "hotelling", halo=thin, companion=thin, flux=1e4, seed=seed)
        misses.append((1 - flux) / error)
    assert 0.7 < np.sqrt(np.mean(np.square(misses))) < 2.7


@pytest.mark.parametrize("command", ["measure", "hotelling"])
def test_speckles_that_fade_without_the_companion_widen_no_error(cli, command):
    flux, error = flux_by(cli, command, halo=THIN, companion=np.ones(20))
    assert flux == pytest.approx(1, abs=0.02) and error < 0.01
