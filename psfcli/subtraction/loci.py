"""Locally optimal combination of images: least squares on the references, c = G⁻¹g."""

import functools
import threading
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psfcli.arrays import Array, Index, Mask, equal_rows, pieces, ratio
from psfcli.covariance.inverses import solve_subsets
from psfcli.subtraction.method import RANK_FLOOR, Solver

_INVERTIBLE = 1e-10  # the least eigenvalue, over the largest, at which one inverse serves all
_NEIGHBOURS = 24  # targets that share an elimination


@dataclass(frozen=True)
class Loci:
    """`inverse` is "ridge", "svd" or "eigen".

    The ridge is `tolerance` times the largest eigenvalue of the zone's covariance, the same for
    all its targets. The other two cut at `tolerance` times the largest of the target's own.
    """

    inverse: str
    tolerance: float
    zero_mean: bool = True
    outputs: ClassVar[int] = 1

    def direct(self, references: Array, target: Array, largest: float) -> Array:
        return self.invert(references @ references.T, (references @ target)[None], largest)

    def prepare(self, gram: Array, offered: Mask) -> Solver:
        return _SharedInverse(self, gram, offered).solve

    def ridge(self, largest: float) -> float:
        return self.tolerance * largest if self.inverse == "ridge" else 0

    def invert(self, gram: Array, cross: Array, largest: float) -> Array:
        """Coefficients (target, reference) for one reference set; `cross` has that shape too."""
        if self.inverse == "ridge" and self.tolerance >= _INVERTIBLE:
            return np.linalg.solve(gram + self.ridge(largest) * np.eye(len(gram)), cross.T).T
        if self.inverse == "svd":
            left, values, right = np.linalg.svd(gram)
        else:
            values, left = np.linalg.eigh(gram)
            right = left.T
        cut = max(RANK_FLOOR, 0 if self.inverse == "ridge" else self.tolerance) * values.max()
        return (cross @ left * ratio(values > cut, values + self.ridge(largest), 0)) @ right


class _SharedInverse:
    """Every target's coefficients from the one inverse P of a zone's covariance.

    With E the excluded frames, the target among them, c = -(P_EE⁻¹ P_E·)[target]. Where fewer
    frames are allowed than excluded, the allowed ones' own equations are the smaller system.
    """

    def __init__(self, method: Loci, gram: Array, offered: Mask) -> None:
        self._method, self._gram = method, gram
        self._members = np.flatnonzero(offered)
        self._matrix = gram[self._members][:, self._members]
        self._largest = largest_eigenvalue(self._matrix)
        self._shared = method.inverse == "ridge" and method.tolerance >= _INVERTIBLE
        if not self._shared:
            # Eigenvalues interlace: if the whole matrix has none to cut, no subset has any.
            cut = max(_INVERTIBLE, method.tolerance) * self._largest
            self._shared = np.linalg.eigvalsh(self._matrix)[0] > cut
        self._matrix[np.diag_indices_from(self._matrix)] += method.ridge(self._largest)
        self._lock = threading.Lock()

    @functools.cached_property
    def _inverse(self) -> Array:
        inverse = np.linalg.inv(self._matrix)
        return (inverse + inverse.T) / 2

    def solve(self, targets: Index, allowed: Mask) -> Array:
        result = np.zeros(allowed.shape)
        if self._shared:
            for rows in pieces(len(targets), _NEIGHBOURS):
                result[rows, self._members] = self._neighbours(targets[rows], allowed[rows])
            return result[None]
        for group in equal_rows(allowed):
            members = np.flatnonzero(allowed[group[0]])
            gram, cross = (self._gram[np.ix_(rows, members)] for rows in (members, targets[group]))
            result[group[:, None], members] = self._method.invert(gram, cross, self._largest)
        return result[None]

    def _neighbours(self, targets: Index, allowed: Mask) -> Array:
        allowed, itself = allowed[:, self._members], targets[:, None] == self._members
        if allowed.mean() < 0.5 or not itself.any(axis=1).all():
            return solve_subsets(self._matrix, allowed, self._gram[targets][:, self._members])
        with self._lock:
            inverse = self._inverse
        weights = solve_subsets(inverse, ~allowed, itself.astype(float))
        used = np.flatnonzero(~allowed.all(axis=0))
        return -(weights[:, used] @ inverse[used]) * allowed


def largest_eigenvalue(matrix: Array) -> float:
    """Of a covariance. Starlight makes one eigenvalue dominate, so power iteration seldom fails."""
    vector = matrix[matrix.diagonal().argmax()]
    for _ in range(20):
        vector = vector / np.linalg.norm(vector)
        image = matrix @ vector
        value = vector @ image
        # No other eigenvalue can exceed one that holds half the trace.
        if np.linalg.norm(image - value * vector) < 1e-8 * value and 2 * value > matrix.trace():
            return float(value)
        vector = image
    return float(np.linalg.eigvalsh(matrix)[-1])
