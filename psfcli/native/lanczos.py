"""KLIP coefficients of LANES neighbouring targets from one pass over their shared Gram matrix.

Each lane runs the iteration of Lanczos (1950) on its own reference set, which is a mask on the
shared matrix. It starts from g, the target's products with its references. Vectors are rows of
LANES numbers.

The first few vectors, the head, take in the bright starlight and are float64. The rest are float32,
so that the basis stays in the cache.
"""

from psfcli.native.product import Exact, Split, multiply, pack
from psfcli.native.ritz import RESOLVED, Krylov, Scratch, add_up_components, steps_lacking
from psfcli.native.simd import (
    F32,
    F64,
    I64,
    Floats,
    Vector,
    advance,
    generic,
    get,
    helper,
    put,
    splat,
    total,
    where,
)
from psfcli.native.sizes import LANES
from psfcli.native.tridiagonal import count_above
from psfcli.native.vectors import add, copy, dot, normalise, orthogonalise

EXHAUSTED = 1e-14  # a new direction this short, relative to the trace, is rounding error
SHORTEST_PROBE = 1e-4  # less is left of the noise only if the basis already spans everything
EXTRA_STEPS = 3  # for a component that g hardly touches, and that is therefore late


@generic
def _extend(matrix: Split, basis: Floats, krylov: Krylov, step: int) -> None:
    """One Lanczos step: vector `step + 1` of this `basis`, and row `step` of the tridiagonal."""
    size = krylov.size
    current = advance(basis, step * size * LANES)
    following = advance(current, size * LANES)
    multiply(matrix, size, current, following)
    if step > 0:
        add(following, 0.0 - get(krylov.coupling, step), advance(current, -size * LANES), size)
    put(krylov.diagonal, step, dot(following, current, size))
    add(following, 0.0 - get(krylov.diagonal, step), current, size)
    removed = orthogonalise(following, basis, step + 1, size)
    norm = normalise(following, size, EXHAUSTED)
    if total(removed > norm * norm) > 0:  # its rounding is then not small beside what is left
        orthogonalise(following, basis, step + 1, size)
        norm = norm * normalise(following, size, EXHAUSTED)
    put(krylov.coupling, step + 1, norm)


@generic
def _grow(head_matrix: Split, matrix: Split, krylov: Krylov, first: int, stop: int) -> None:
    """Take the steps from `first` to `stop`, each in its own precision."""
    length = krylov.size * LANES
    for step in range(first, min(stop, krylov.head)):
        _extend(head_matrix, krylov.head_basis, krylov, step)
        place = (step + 1) * length
        copy(advance(krylov.head_basis, place), krylov.size, advance(krylov.basis, place))
    for step in range(max(first, krylov.head), stop):
        _extend(matrix, krylov.basis, krylov, step)


@helper
def _probe_steps(steps: int) -> int:
    """How many steps from noise it takes to find an eigenvector that so many steps have missed."""
    return 5 + steps // 10


@generic
def _has_missed(matrix: Split, krylov: Krylov, steps: int, noise: F64, cut: Vector) -> bool:
    """Whether any lane has an eigenvalue above the `cut` that is outside its basis.

    That may be one that g does not touch, or the twin of a repeated one. A restart from noise finds
    it. Rounding may have begun to draw it into the last few vectors, so those are given up.
    """
    size = krylov.size
    kept = steps - min(4, steps // 6)
    probe = advance(krylov.basis, kept * size * LANES)
    for i in range(size):
        put(probe, i, get(noise, i))
        put(probe, i, where(get(matrix.mask, i), get(probe, i), 0.0))
    orthogonalise(probe, krylov.basis, kept, size)
    orthogonalise(probe, krylov.basis, kept, size)
    normalise(probe, size, SHORTEST_PROBE)
    put(krylov.coupling, kept, splat(0.0, LANES))
    for step in range(kept, kept + _probe_steps(steps)):
        _extend(matrix, krylov.basis, krylov, step)
    diagonal = advance(krylov.diagonal, kept * LANES)
    coupling = advance(krylov.coupling, kept * LANES)
    missed = count_above(diagonal, coupling, _probe_steps(steps), cut)
    return total(missed * (cut > RESOLVED)) != 0


def coefficients(
    gram: F64,
    scales: F64,
    remainder: F32,
    stride: int,
    bright: F64,
    narrow_bright: F32,
    bright_rank: int,
    members: I64,
    size: int,
    mask: F64,
    noise: F64,
    counts: I64,
    count_total: int,
    head: int,
    most_steps: int,
    rounding: F64,
    panels: F32,
    narrow: F32,
    head_basis: F64,
    basis: F32,
    work: F64,
    pair: F64,
    out: F64,
    trusted: F64,
) -> None:
    """Fill `out` (count, member, lane), and set `trusted` to 1 in the lanes that passed all checks.

    `size`, the number of `members`, is a multiple of PANEL. `mask` (member, lane) is zero off a
    lane's references and the inverse of their trace on them. `scales` (lane,) bring `gram` to that
    unit, in which `rounding` is the error from float32. `counts` ascend.

    `head_basis` has room for `head` + 1 vectors, and its first is g over the trace. `basis` has
    room for most_steps + 1, `narrow` for three and `pair` for two. `work` holds WORK_VECTORS
    vectors of most_steps + 1 rows.
    """
    rows = (most_steps + 1) * LANES
    krylov = Krylov(head_basis, head, basis, size, diagonal=work, coupling=advance(work, rows))
    scratch = Scratch(
        solution=advance(work, 2 * rows),
        values=advance(work, 3 * rows),
        ritz=advance(work, 4 * rows),
        next_ritz=advance(work, 5 * rows),
        down=advance(work, 6 * rows),
        up=advance(work, 7 * rows),
        pair=pair,
    )
    pack(remainder, stride, members, size, panels)
    narrow_mask = advance(narrow, 2 * size * LANES)
    copy(mask, size, narrow_mask)
    head_matrix = Split(panels, narrow, bright, bright_rank, mask)
    matrix = Split(panels, narrow, narrow_bright, bright_rank, narrow_mask)
    exact = Exact(gram, stride, members, get(scales, 0))
    length = normalise(head_basis, size, EXHAUSTED)
    copy(head_basis, size, basis)
    put(krylov.coupling, 0, splat(0.0, LANES))

    # The last component is usually the slowest. Testing it is costly, so that is done only where
    # convergence is likely, and the others are tested only once it has passed.
    last = counts[count_total - 1] - 1
    limit = most_steps - _probe_steps(most_steps)
    steps = 0
    lacking = last + last // 2 + 5
    while True:
        stop = min(steps + lacking, limit)
        _grow(head_matrix, matrix, krylov, steps, stop)
        steps = stop
        lacking = steps_lacking(krylov, steps, last, scratch)
        if lacking and steps < limit:
            continue
        converged, sound, cut = add_up_components(
            krylov, steps, length, counts, count_total, get(rounding, 0), exact, scratch, out
        )
        if steps == limit or total(sound * (1.0 - converged)) == 0:
            break
        lacking = EXTRA_STEPS

    # Neighbours share their spectrum's structure, so one lane's miss condemns them all.
    missed = _has_missed(matrix, krylov, steps, noise, cut)
    put(trusted, 0, splat(0.0, LANES) if missed else converged * sound)
