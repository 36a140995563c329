"""Which peaks are fitted and kept, and the short cut for sources that were injected."""

from dataclasses import replace

import numpy as np
import pytest

import psfcli
from psfcli.hotelling import removal
from psfcli.hotelling.flux_maps import make_maps, remake_maps
from psfcli.hotelling.planet import Source, Wings
from psfcli.hotelling.removal import SourceFit
from psfcli.hotelling.search import make_observer, plan_search
from psfcli.psf.stamps import Stamp
from psfcli.runtime.context import Context
from psfcli.runtime.memory import Workspace
from psfcli.runtime.pool import Pool
from tests.support import ROOT, place, planet, speckles, spot

ANGLES = np.linspace(0, 60, 20)
SHAPE = (61, 61)
BOUNDS = {"inner": 4, "outer": 30}


@pytest.fixture
def context():
    pool = Pool(1)
    yield Context(pool=pool, workspace=Workspace())
    pool.close()


def observer_of(added, context):
    observation = psfcli.Observation.from_arrays(
        speckles(20, 61) + added, ANGLES, psf=spot((21, 21), 10, 10, 4.0)
    )
    plan = plan_search(
        psfcli.HotellingSettings(**BOUNDS), observation, context, spectrum=np.ones(1)
    )
    return make_observer(observation, plan, context)


def remover_of(added, context):
    observer, region = observer_of(added, context)
    return removal.SourceRemover(observer, region, observer.coverage > 0.25, context, fwhm=4)


def test_injected_sources_end_where_a_whole_search_does(context):
    """The whole search measures its response again, and starts its fits from nothing."""
    planets = [(12, 40, 1.5), (19, 170, 0.8), (25, 290, 0.15)]
    added = sum(flux * planet(SHAPE, ANGLES, *where) for *where, flux in planets)
    injected = [Source(*place(*where, (0, 0)), flux) for *where, flux in planets]
    earlier = make_maps(*observer_of(0, context), context, **BOUNDS)
    observer, region = observer_of(added, context)
    whole = make_maps(observer, region, context, **BOUNDS)
    quick = remake_maps(observer, earlier, injected, context)

    assert len(whole.fits) - len(earlier.fits) == 2  # the third is too faint to be fitted
    for source in injected:
        pixel = (round(30 + source.dy), round(30 + source.dx))
        assert quick.flux[pixel] == pytest.approx(whole.flux[pixel], abs=0.5 * whole.error[pixel])
        assert quick.error[pixel] == pytest.approx(whole.error[pixel], rel=0.15)


def test_a_source_that_the_edge_holds_is_left_after_a_few_passes(context, monkeypatch):
    """Its top lies beyond the region, so the map under it can never be level."""
    remover = remover_of(1.5 * planet(SHAPE, ANGLES, 31, 40), context)
    passes = []
    measure = remover._observer.measure
    monkeypatch.setattr(
        remover._observer,
        "measure",
        lambda *args, **more: passes.append(1) or measure(*args, **more),
    )
    remover.fit_clear(remover.measure(), remover.as_image(0.1))
    (fit,) = [fit for fit in remover.fits if fit.is_spent]
    assert abs(fit.companion.place) > 29 and fit.unsettled > 0.5  # which widens its error
    assert len(passes) < 12 and "did not settle" in context.warnings[0]


def test_a_fit_that_only_adds_noise_is_given_up(context, monkeypatch):
    monkeypatch.setattr(removal, "_MOST_STEPS", 0)
    monkeypatch.setattr(removal, "_STEPS_ON_TRACK", 0)
    remover = remover_of(10 * planet(SHAPE, ANGLES, 20, 40), context)
    untouched = remover.measure()
    maps = remover.raw_maps(untouched)
    response = remover.as_image(0.1)
    for x, y in (place(20, 40, (30, 30)), place(7, 150, (30, 30))):
        remover.fits.append(SourceFit(x, y, maps, flux=10, fwhm=4, first_snr=5))
    real, _ = remover.fits
    remover.fit_clear(untouched, response)
    assert remover.fits == [real]


@pytest.mark.parametrize(("elements", "fitted"), [(2500, 1), (1e-9, 0)])
def test_a_larger_field_needs_a_higher_peak(context, monkeypatch, elements, fitted):
    """Against the second size this field is so large that noise would reach S/N 8."""
    monkeypatch.setattr(removal, "_CLEAR_IN", elements)
    observer, region = observer_of(0.35 * planet(SHAPE, ANGLES, 19, 170), context)
    assert len(make_maps(observer, region, context, **BOUNDS).fits) == fitted


@pytest.mark.slow
def test_faint_planets_keep_their_flux_far_from_the_star():
    """These are not fitted, so their flux rests on the response, which varies round the ring."""
    observation = psfcli.load(psfcli.InputSettings(inputs=(str(ROOT / "sample_data/adi.fits"),)))
    settings = psfcli.HotellingSettings(no_residuals=True)
    planets = [(42, 0), (46, 75), (42, 150), (46, 200), (42, 255), (46, 300)]
    flux = 2e-6
    injected = psfcli.inject(observation, [(*where, flux) for where in planets])
    change = psfcli.search(injected, settings).flux - psfcli.search(observation, settings).flux
    x, y = np.round([place(*where, (50, 50)) for where in planets]).astype(int).T
    assert change[y, x].mean() == pytest.approx(flux, rel=0.15)


def test_a_peak_in_the_wings_of_a_bright_source_is_not_fitted_unless_it_is_strong(context):
    """The PSF has a pedestal of 1% at its rim, so wings of 3% are allowed for, out to 10 px."""
    psf = spot((21, 21), 10, 10, 4.0) + 0.01
    frames = speckles(20, 61) + 100 * planet(SHAPE, ANGLES, 22, 40)
    observation = psfcli.Observation.from_arrays(frames, ANGLES, psf=spot((21, 21), 10, 10, 4.0))
    settings = psfcli.HotellingSettings(**BOUNDS)
    plan = plan_search(settings, observation, context, spectrum=np.ones(1))
    wings = Wings.of([Stamp(psf)])
    assert (wings.at(5), wings.at(20)) == pytest.approx((0.03, 0.03 / 8), rel=0.02)
    plan = replace(plan, planet=replace(plan.planet, wings=wings))
    observer, region = make_observer(observation, plan, context)
    remover = removal.SourceRemover(observer, region, observer.coverage > 0.25, context, fwhm=4)
    remover.fit_bright()
    assert len(remover.fits) == 1

    def fitted(where, *, snr):
        x, y = place(*where, (30, 30))
        signal = spot(SHAPE, x, y, 4.0)  # a flux of 1, where the wings have 3 or 0.05
        maps = removal.RawMaps(signal=signal, noise=np.full(SHAPE, 1 / snr), spread=1, star=0)
        return len(remover._new_peaks(maps, np.ones(SHAPE), threshold=4, share=0))

    assert [fitted((22, 60), snr=7), fitted((22, 220), snr=7), fitted((22, 60), snr=15)] == [
        0,
        1,
        1,
    ]


def test_a_crowd_that_uses_up_the_fits_leaves_one_for_a_lone_planet(context, monkeypatch):
    monkeypatch.setattr(removal, "_MOST_SOURCES", 2)
    crowd = sum(3 * planet(SHAPE, ANGLES, separation, 0) for separation in (12, 18, 24))
    maps = make_maps(
        *observer_of(crowd + 1.5 * planet(SHAPE, ANGLES, 21, 100), context), context, **BOUNDS
    )
    *crowded, lone = maps.fits
    assert [fit.x for fit in crowded] == pytest.approx([30, 30], abs=1)
    assert (lone.x, lone.y) == pytest.approx(place(21, 100, (30, 30)), abs=0.5)
    assert lone.flux == pytest.approx(1.5, rel=0.2)
