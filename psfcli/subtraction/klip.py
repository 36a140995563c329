"""Karhunen-Loève image processing, from the frames' covariance alone.

With G = R̄R̄ᵀ over a target's references, its eigenpairs Φ, Λ and g = R̄t̄, the model of the target
from k components is cᵀR̄ with c = Φₖ Λₖ⁻¹ Φₖᵀ g. No KL image is ever formed.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psfcli import native
from psfcli.arrays import Array, Index, Mask, equal_rows, pieces, ratio
from psfcli.native.sizes import LANES, PANEL
from psfcli.subtraction.method import RANK_FLOOR, Solver

_TIE = 1e-10  # eigenvalues closer than this, relative to their size, are one repeated value
_SPARSEST = 4  # targets whose references together are this many times their own share too little


@dataclass(frozen=True)
class Klip:
    components: tuple[int, ...]
    zero_mean: ClassVar[bool] = True

    @property
    def outputs(self) -> int:
        return len(self.components)

    def direct(self, references: Array, target: Array, largest: float) -> Array:
        cross = (references @ target)[:, None]
        return self._by_eigenvectors(references @ references.T, cross)[:, 0]

    def prepare(self, gram: Array, offered: Mask) -> Solver:
        return functools.partial(self._solve, np.ascontiguousarray(gram))

    def _solve(self, gram: Array, targets: Index, allowed: Mask) -> Array:
        result = np.zeros((self.outputs, *allowed.shape))
        groups = equal_rows(allowed)
        counts, order = np.unique(self.components, return_inverse=True)
        # One eigenproblem serves all targets with the same references; it also wins when the
        # count is a large share of the set, since Lanczos then needs nearly every direction.
        sizes = allowed.sum(axis=1)
        pays = (sizes > counts[-1]) & (counts[-1] <= np.maximum(50, sizes // 4))
        pending = np.ones(len(targets), bool)
        for group in groups:
            pays[group] &= len(group) <= LANES
        chosen = np.flatnonzero(pays)
        for batch in pieces(len(chosen), LANES):
            rows = chosen[batch]
            if allowed[rows].any(axis=0).sum() > _SPARSEST * sizes[rows].max():
                continue
            found, trusted = lanczos_coefficients(gram, targets[rows], allowed[rows], counts)
            result[:, rows[trusted]] = found[order][:, trusted]
            pending[rows[trusted]] = False
        for group in groups:
            if len(rows := group[pending[group]]):
                members = np.flatnonzero(allowed[rows[0]])
                result[:, rows[:, None], members] = self._by_eigenvectors(
                    gram[np.ix_(members, members)], gram[np.ix_(members, targets[rows])]
                )
        return result

    def _by_eigenvectors(self, gram: Array, cross: Array) -> Array:
        """Coefficients (count, target, reference) for `cross` of shape (reference, target)."""
        values, vectors = np.linalg.eigh(gram)
        values, vectors = values[::-1], vectors[:, ::-1]
        amplitudes = cross.T @ vectors
        gains = [ratio(_kept(values, count), values, 0) for count in self.components]
        return np.array([(amplitudes * gain) @ vectors.T for gain in gains])


def _kept(values: Array, count: int) -> Array:
    """The share of each component, largest first, that the first `count` include.

    A repeated eigenvalue has no preferred eigenvectors. If the count ends inside one, all of them
    get an equal share, so that the result does not depend on rounding.
    """
    floor = RANK_FLOOR * values[0]
    edge = values[min(count, len(values)) - 1]
    tied = np.abs(values - edge) <= max(floor, _TIE * edge)
    above = (values > edge) & ~tied
    share = min(1.0, (count - above.sum()) / max(1, tied.sum()))
    return (above + share * tied) * (values > floor)


def lanczos_coefficients(
    gram: Array, targets: Index, allowed: Mask, counts: Index
) -> tuple[Array, Mask]:
    """Coefficients (count, target, frame) of up to LANES targets, and which can be trusted."""
    members = np.flatnonzero(allowed.any(axis=0))
    used, lanes = len(members), len(targets)
    size = -(-used // PANEL) * PANEL
    most_steps = int(min(used + 6 + used // 8, 5 * counts[-1] + 60))
    rows = [size, size * size // LANES + 1, (most_steps + 1) * size, 6 * (most_steps + 1)]
    arena = native.aligned_empty(sum(rows) * LANES, np.float64).reshape(-1, LANES)
    mask, panels, basis, work = np.split(arena, np.cumsum(rows[:-1]))
    own = allowed[:, members].T
    mask[:] = basis[:size] = 0
    mask[:used, :lanes] = ratio(own, gram.diagonal()[members] @ own, 0)
    basis[:used, :lanes] = gram[np.ix_(targets, members)].T * mask[:used, :lanes]
    padded = np.append(members, np.zeros(size - used, np.int64))
    out, trusted = np.zeros((len(counts), size, LANES)), np.zeros(LANES)
    problem = gram, len(gram), padded, size, mask, _noise(len(gram)), counts, len(counts)
    native.call("lanczos.coefficients", *problem, most_steps, panels, basis, work, out, trusted)
    result = np.zeros((len(counts), *allowed.shape))
    result[:, :, members] = out[:, :used, :lanes].transpose(0, 2, 1)
    return result, trusted[:lanes] > 0


@functools.lru_cache(maxsize=4)
def _noise(frames: int) -> Array:
    """Fixed, patternless start vectors. Importing numpy.random would cost more than using it."""
    steps = np.arange(1, (frames + PANEL) * LANES + 1)
    return (np.sin(steps * 12.9898) * 43758.5453) % 1 - 0.5
