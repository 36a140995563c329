"""What the Lanczos iteration asks of a matrix, whether it is `Split` or `Downdated`."""

from typing import TypeAlias

from psfcli.native import downdated, split
from psfcli.native.downdated import Downdated
from psfcli.native.simd import by_class
from psfcli.native.split import Exact, Split

Matrix: TypeAlias = Split | Downdated
ExactMatrix: TypeAlias = Exact | Downdated  # wholly in float64

multiply = by_class({Split: split.multiply, Downdated: downdated.multiply})
confine = by_class({Split: split.confine, Downdated: downdated.confine})
exact_form = by_class({Exact: split.exact_form, Downdated: downdated.exact_form})
