"""The check of a map's limits, on a search whose true limits are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from psfcli.measurement.map_trials import flux_factors
from psfcli.runtime.context import running

RINGS, SECTORS = np.indices((20, 36)).reshape(2, -1)
PLACES = (10 + 4 * RINGS) * 1j * np.exp(1j * np.radians(10 * SECTORS + 5))
IS_ON = SECTORS < 18  # east of the star


def factors(*, on, beside, on_sky=0.1):
    """For limits of 1, where half the planets are found at those fluxes, give or take 15%."""
    rng = np.random.default_rng(1)

    def listed(planets, context):
        needed = [on if each.position_angle < 180 else beside for each in planets]
        needed *= np.exp(rng.normal(0, 0.15, len(planets)))
        return 5 * np.array([each.flux for each in planets]) / needed

    with running(workers=1) as context:
        return flux_factors(
            SimpleNamespace(listed=listed, trial_bytes=1),
            PLACES,
            RINGS,
            context,
            fluxes=np.where(SECTORS == 35, np.nan, 1),
            on_sky=np.full(len(PLACES), on_sky),
            raised=np.where(IS_ON, 3, 1),
            sigma=5,
        )


def test_limits_on_light_and_beside_it_are_each_brought_to_the_truth():
    found = factors(on=0.6, beside=1.5)
    assert found[IS_ON] == pytest.approx(0.6, rel=0.1)
    assert found[~IS_ON & (SECTORS < 35)] == pytest.approx(1.5, rel=0.1)
    assert (found[SECTORS == 35] == 1).all()


def test_a_disc_stays_shallower_than_the_empty_sky():
    assert 0.85 < factors(on=0.5, beside=1, on_sky=0.8)[IS_ON].min() < 0.95
