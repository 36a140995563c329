"""Karhunen-Loève image processing, from the frames' covariance alone.

With G = R̄R̄ᵀ over a target's references, its eigenpairs Φ, Λ and g = R̄t̄, the model of the target
from k components is cᵀR̄ with c = Φₖ Λₖ⁻¹ Φₖᵀ g. No KL image is ever formed.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psfcli.arrays import Array, Index, Mask, equal_rows, pieces, ratio
from psfcli.native.sizes import LANES
from psfcli.subtraction.lanczos import Lanczos
from psfcli.subtraction.method import RANK_FLOOR, Solver

_FEWEST = 30  # references; up to here a full eigenproblem is as quick as Lanczos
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
        counts = np.unique(self.components)
        worthwhile = offered.sum() > max(counts[-1], _FEWEST) and counts[-1] <= _most_components(
            offered.sum()
        )
        return functools.partial(
            self._solve, gram, Lanczos(gram, offered, counts) if worthwhile else None
        )

    def _solve(self, gram: Array, lanczos: Lanczos | None, targets: Index, allowed: Mask) -> Array:
        result = np.zeros((self.outputs, *allowed.shape))
        groups, pending = equal_rows(allowed), np.ones(len(targets), bool)
        if lanczos is not None:
            order = np.searchsorted(lanczos.counts, self.components)
            for rows in _batches(allowed, groups, max(self.components)):
                found, trusted = lanczos.solve(targets[rows], allowed[rows])
                result[:, rows] = found[order]
                pending[rows] = ~trusted
        for group in groups:
            if len(rows := group[pending[group]]):
                members = np.flatnonzero(allowed[rows[0]])
                result[:, rows] = 0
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


def _most_components(references: Array | int) -> Array:
    """Past this, Lanczos needs so many directions that a full eigenproblem is quicker."""
    return np.maximum(50, np.floor_divide(references, 4))


def _batches(allowed: Mask, groups: list[Index], count: int) -> list[Index]:
    """The targets to solve by Lanczos.

    Many with the same references do better with one eigenproblem.
    """
    sizes = allowed.sum(axis=1)
    pays = (sizes > max(count, _FEWEST)) & (count <= _most_components(sizes))
    for group in groups:
        pays[group] &= len(group) <= LANES
    chosen = np.flatnonzero(pays)
    batches = [chosen[piece] for piece in pieces(len(chosen), LANES)]
    return [
        rows for rows in batches if allowed[rows].any(axis=0).sum() <= _SPARSEST * sizes[rows].max()
    ]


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
