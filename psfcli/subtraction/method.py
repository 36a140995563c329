"""What a subtraction method must provide."""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeAlias

from psfcli.arrays import Array, Index, Mask

RANK_FLOOR = 1e-13  # eigenvalues below this share of the largest are rounding error

# (targets, allowed (target, frame)) -> coefficients (output, target, frame)
Solver: TypeAlias = Callable[[Index, Mask], Array]


class Method(Hashable, Protocol):
    @property
    def outputs(self) -> int:
        """How many models each target gets."""

    @property
    def zero_mean(self) -> bool:
        """Whether each frame loses its mean over the zone first."""

    def prepare(self, gram: Array, offered: Mask) -> Solver:
        """The fast path for one zone, from the products of all its frames.

        `offered` marks the frames that the mode offers as references.
        """

    def direct(self, references: Array, target: Array, largest: float) -> Array:
        """The plain twin: coefficients (output, reference) of one target, from its pixels.

        `largest` is the largest eigenvalue of the offered frames' products.
        """
