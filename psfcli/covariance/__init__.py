"""Sequential and neighbouring covariances: update them instead of recomputing.

Samples are rows. Every object is immutable and float64, and no function accepts NaN.
"""

from psfcli.covariance.cross import Conditional, CrossMoments, condition
from psfcli.covariance.factors import Cholesky, InverseCholesky, InverseCovariance
from psfcli.covariance.inverses import (
    covariance_inverse_from_gram,
    drop_from_inverse,
    gram_inverse_from_covariance,
    solve_subsets,
)
from psfcli.covariance.ldl import LDL
from psfcli.covariance.moments import DowndateError, Moments

__all__ = [
    "LDL",
    "Cholesky",
    "Conditional",
    "CrossMoments",
    "DowndateError",
    "InverseCholesky",
    "InverseCovariance",
    "Moments",
    "condition",
    "covariance_inverse_from_gram",
    "drop_from_inverse",
    "gram_inverse_from_covariance",
    "solve_subsets",
]
