"""Every update is held to numpy.cov."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psfcli.covariance import (
    LDL,
    Cholesky,
    CrossMoments,
    DowndateError,
    InverseCholesky,
    InverseCovariance,
    Moments,
    condition,
    covariance_inverse_from_gram,
    drop_from_inverse,
    gram_inverse_from_covariance,
    solve_subsets,
)
from psfcli.covariance.regions import PixelBlocks, RegionCache, moved_region, sliding_products

SEEDS = st.integers(0, 10**6)


@st.composite
def samples(draw, deficient=True, offsets=(0, 1e3, 1e7)):
    """Correlated samples, perhaps of low rank or far from zero, and the error that allows."""
    rng = np.random.default_rng(draw(SEEDS))
    size, offset = draw(st.integers(2, 9)), draw(st.sampled_from(offsets))
    rank = draw(st.integers(1, size)) if deficient else size
    mixing = np.eye(rank, size) + 0.2 * rng.normal(size=(rank, size))
    rows = rng.normal(size=(draw(st.integers(3 * size + 6, 60)), rank)) @ mixing
    return rows + offset, 1e-12 + 1e-14 * offset


def assert_moments(moments, rows, error):
    assert moments.count == len(rows)
    assert_allclose(moments.mean, rows.mean(axis=0), rtol=0, atol=error)
    assert_allclose(moments.covariance, np.cov(rows.T), rtol=0, atol=error)


@given(samples(), st.sampled_from(["old", "new"]))
def test_one_sample_at_a_time(case, about):
    rows, error = case
    moments = Moments.empty(rows.shape[1]).add(rows[0], about)
    for count, row in enumerate(rows[1:], 2):
        moments = moments.add(row, about)
        assert_moments(moments, rows[:count], error)


@given(samples(), st.integers(0, 8))
def test_blocks_union_and_difference(case, cut):
    rows, error = case
    first, second, third = (Moments.of(part) for part in np.split(rows, [cut, cut + 1]))
    assert_moments(first.add_block(rows[cut:]), rows, error)
    assert_moments(first.union(second, third), rows, error)
    assert_moments(Moments.of(rows).difference(first), rows[cut:], error)
    assert_moments(Moments.of(rows).remove(rows[0]), rows[1:], error)


@given(samples())
def test_swapping_walks_through_every_leave_one_out_set(case):
    rows, error = case
    moments = Moments.of(rows[1:])
    for k in range(len(rows) - 1):
        moments = moments.swap(rows[k + 1], rows[k])
        assert_moments(moments, np.delete(rows, k + 1, axis=0), 10 * error)


@given(samples())
def test_dropping_and_adding_variables(case):
    rows, error = case
    kept = Moments.of(rows).select(np.arange(rows.shape[1]) > 0)
    assert_moments(kept, rows[:, 1:], error)
    assert_moments(kept.extend(rows[:, 1:], rows[:, :1]), np.roll(rows, -1, axis=1), error)


FROM_SCRATCH = {
    Cholesky: np.linalg.cholesky,
    InverseCholesky: lambda s: np.linalg.inv(np.linalg.cholesky(s)),
    InverseCovariance: np.linalg.inv,
}


@pytest.mark.parametrize("kind", FROM_SCRATCH)
@given(case=samples(deficient=False))
def test_factors_follow_additions_and_removals(kind, case):
    rows, error = case
    start = 2 * rows.shape[1] + 4
    factor = kind.of(Moments.of(rows[:start]))
    for row in rows[start:]:
        factor = factor.add(row)
    for kept in (rows, rows[1:], rows[2:]):
        expected = FROM_SCRATCH[kind](np.cov(kept.T))
        assert_allclose(factor.matrix, expected, rtol=0, atol=1e3 * error * np.abs(expected).max())
        assert kind is InverseCovariance or not np.triu(factor.matrix, 1).any()
        factor = factor.remove(kept[0])


@given(samples(offsets=(0, 1e3)))
def test_ldl_starts_singular_and_ends_as_cholesky(case):
    rows, _ = case
    size, rank = rows.shape[1], np.linalg.matrix_rank(rows - rows.mean(axis=0), 1e-8)
    running = LDL.empty(size).add(rows[0])
    for count, row in enumerate(rows[1:], 2):
        running = running.add(row)
        for ldl in (running, LDL.of(Moments.of(rows[:count]))):
            assert_allclose(
                ldl.lower * ldl.diagonal @ ldl.lower.T, np.cov(rows[:count].T), atol=1e-8
            )
            assert not np.triu(ldl.lower, 1).any() and (ldl.lower.diagonal() == 1).all()
            assert np.count_nonzero(ldl.diagonal) == min(count - 1, rank)
    if rank == size:
        assert_allclose(running.to_cholesky().matrix, np.linalg.cholesky(np.cov(rows.T)), atol=1e-8)
    else:
        with pytest.raises(np.linalg.LinAlgError, match=f"rank {rank}"):
            running.to_cholesky()


@given(samples(offsets=(1e7,)))
def test_ldl_far_from_zero(case):
    rows, _ = case
    ldl = LDL.empty(rows.shape[1])
    for row in rows:
        ldl = ldl.add(row)
    assert_allclose(ldl.lower * ldl.diagonal @ ldl.lower.T, np.cov(rows.T), atol=1e-4)


@given(SEEDS)
def test_moving_between_the_two_inverses(seed):
    frames = np.random.default_rng(seed).normal(3, 1, (6, 40))
    of_gram, of_covariance = np.linalg.inv(frames @ frames.T), np.linalg.inv(np.cov(frames))
    means = frames.mean(axis=1)
    assert_allclose(covariance_inverse_from_gram(of_gram, means, 40), of_covariance, atol=1e-10)
    assert_allclose(gram_inverse_from_covariance(of_covariance, means, 40), of_gram, atol=1e-12)


@given(SEEDS, st.floats(0.05, 1))
def test_subsets_of_a_matrix(seed, density):
    rng = np.random.default_rng(seed)
    matrix, right = np.cov(rng.normal(size=(12, 40))), rng.normal(size=(4, 12))
    subsets = rng.random((4, 12)) < density
    for subset, side, found in zip(subsets, right, solve_subsets(matrix, subsets, right)):
        assert_allclose(
            found[subset], np.linalg.solve(matrix[subset][:, subset], side[subset]), atol=1e-10
        )
        assert not found[~subset].any()
    assert_allclose(
        drop_from_inverse(np.linalg.inv(matrix), [0, 1]), np.linalg.inv(matrix[2:, 2:]), atol=1e-10
    )


@given(samples())
def test_cross_covariance(case):
    rows, error = case
    x, y = rows[:, :1], rows[:, 1:]
    cross = CrossMoments.empty(1, y.shape[1])
    for pair in zip(x[:5], y[:5]):
        cross = cross.add(*pair)
    cross = cross.add_block(x[5:], y[5:])
    assert_allclose(cross.covariance, np.cov(rows.T)[:1, 1:], rtol=0, atol=error)
    rest = cross.difference(CrossMoments.of(x[:3], y[:3]))
    assert_allclose(rest.covariance, np.cov(rows[3:].T)[:1, 1:], rtol=0, atol=error)


@given(SEEDS)
def test_conditioning_is_regression_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(50, 2))
    x = causes @ rng.normal(size=(2, 4)) + 0.1 * rng.normal(size=(50, 4))
    y = np.column_stack([causes * [1e-9, 1e6], causes[:, 0], np.full(50, 0.1)])
    given_y = condition(Moments.of(x), Moments.of(y), CrossMoments.of(x, y))
    design = np.column_stack([np.ones(50), causes])
    fitted = design @ np.linalg.lstsq(design, x, rcond=None)[0]
    assert_allclose(given_y.mean(y), fitted, atol=1e-9)
    assert_allclose(given_y.covariance, np.cov((x - fitted).T), atol=1e-9)


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(30, 4))


def test_a_removal_that_cancels_is_rebuilt_or_refused(rows):
    wild = 1e9 * rows[0]
    with_wild = Moments.of(rows).add(wild)
    with pytest.raises(DowndateError, match="precision"):
        with_wild.remove(wild, subset=True)
    with pytest.raises(DowndateError, match="precision"):
        with_wild.swap(wild, rows[0])
    assert_moments(with_wild.remove(wild, rebuild=lambda: rows), rows, 1e-14)
    cross = CrossMoments.of(rows, rows).add(wild, wild)
    with pytest.raises(DowndateError):
        cross.difference(CrossMoments.of(wild, wild))
    rebuilt = cross.difference(CrossMoments.of(wild, wild), rebuild=lambda: (rows, rows))
    assert_allclose(rebuilt.covariance, np.cov(rows.T))


def test_losses_that_are_harmless_one_by_one_add_up(rows):
    moments = Moments.of(np.vstack([rows, [1e3] * 4, [1e5] * 4, [1e7] * 4]))
    with pytest.raises(DowndateError):
        moments.remove([1e7] * 4).remove([1e5] * 4).remove([1e3] * 4)


def test_removing_a_stranger_is_refused_even_if_every_variance_stays_positive(rows):
    along_a_line = rows[:, :1] * [1, 1] + 0.01 * rows[:, 1:3]
    with pytest.raises(DowndateError, match="not a covariance"):
        Moments.of(along_a_line).remove([1, -1])
    with pytest.raises(DowndateError, match="cannot remove 30"):
        Moments.of(rows[:5]).remove(rows)


def test_constant_variables_and_tiny_remainders_are_no_fault(rows):
    rows[:, 0], rows[:, 1] = 0.1, 0
    assert_moments(Moments.of(rows).remove(rows[2:]), rows[:2], 1e-12)
    assert_allclose(Moments.of(rows).remove(rows[1:]).mean, rows[0], atol=1e-12)
    assert Moments.of(rows).remove(rows).count == 0
    rows[10:, 2] = 0
    assert_moments(Moments.of(rows).remove(rows[:10]), rows[10:], 1e-12)
    with pytest.raises(DowndateError, match="not the set"):
        Moments.of(rows[:5]).remove(rows[5:10])


@pytest.mark.parametrize("kind", FROM_SCRATCH)
def test_factors_refuse_or_rebuild(kind, rows):
    factor = kind.of(Moments.of(rows))
    with pytest.raises(DowndateError):
        factor.remove([50, 0, 0, 0])
    wild = [1e7, 0, 0, 0]
    with pytest.raises(DowndateError):
        factor.add(wild).remove(wild)
    assert_allclose(factor.add(wild).remove(wild, rebuild=lambda: rows).matrix, factor.matrix)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        kind.of(Moments.of(rows[:4]))


def test_bad_samples_are_refused(rows):
    with pytest.raises(ValueError, match="finite"):
        Moments.of(rows).add([0, np.nan, 0, 0])
    with pytest.raises(ValueError, match=r"\(n, 4\), got \(1, 3\)"):
        Moments.of(rows).add([0, 0, 0])


def test_overlapping_regions_read_each_pixel_once():
    frames, seen = np.random.default_rng(0).normal(100, 1, (5, 200)), []

    def read(pixels):
        seen.extend(pixels)
        return frames[:, pixels]

    regions = [np.arange(0, 100), np.arange(60, 160), np.arange(90, 200)[::-1]]
    blocks = PixelBlocks(regions, read, 5)
    for number, region in enumerate(regions):
        assert_moments(blocks.moments(number), frames[:, region].T, 1e-12)
    assert sorted(seen) == list(range(200))

    seen.clear()
    first, slid = Moments.of(frames[:, :100].T), np.arange(10, 115)
    assert_moments(moved_region(first, regions[0], slid, read), frames[:, slid].T, 1e-12)
    assert len(seen) == 25
    cache = RegionCache(10**6)
    cache.keep("these", regions[0], first)
    assert cache.derive("these", regions[0], read) is first
    assert cache.derive("those", regions[0], read) is None
    assert_moments(cache.derive("these", slid, read), frames[:, slid].T, 1e-12)


def test_sliding_products():
    strips = np.random.default_rng(0).normal(size=(6, 4, 5))
    for start, products in enumerate(sliding_products(strips, 3)):
        window = np.hstack(strips[start : start + 3])
        assert_allclose(products, window @ window.T)
