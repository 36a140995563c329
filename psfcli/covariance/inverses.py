"""Inverses and solutions for matrices next to one that is already known."""

import numpy as np
from numpy.typing import ArrayLike

from psfcli.arrays import Array, Mask
from psfcli.covariance.moments import EPSILON, PRECISION, DowndateError


def covariance_inverse_from_gram(gram_inverse: Array, means: Array, pixels: int) -> Array:
    """S⁻¹ from (RRᵀ)⁻¹, for frames R (n, pixels) with row `means`: (p-1) S = RRᵀ - p μμᵀ.

    Raises DowndateError if the means so dominate RRᵀ that no precision would be left.
    """
    u = gram_inverse @ means
    remaining = 1 - pixels * (means @ u)
    if remaining <= EPSILON * pixels * (abs(means) @ abs(gram_inverse) @ abs(means)) / PRECISION:
        raise DowndateError("removing the means cancels away the precision; invert S itself")
    return (pixels - 1) * (gram_inverse + pixels / remaining * np.outer(u, u))


def gram_inverse_from_covariance(covariance_inverse: Array, means: Array, pixels: int) -> Array:
    """(RRᵀ)⁻¹ from S⁻¹: the reverse of `covariance_inverse_from_gram`."""
    u, weight = covariance_inverse @ means, pixels / (pixels - 1)
    return (covariance_inverse - weight / (1 + weight * (means @ u)) * np.outer(u, u)) / (
        pixels - 1
    )


def drop_from_inverse(inverse: Array, dropped: ArrayLike) -> Array:
    """The inverse of a symmetric matrix without some rows and columns, from the whole inverse P.

    With E the `dropped` indices and K the rest, it is P_KK - P_KE P_EE⁻¹ P_EK.
    """
    gone = np.zeros(len(inverse), bool)
    gone[np.asarray(dropped)] = True
    border = inverse[gone][:, ~gone]
    return inverse[~gone][:, ~gone] - border.T @ np.linalg.solve(inverse[gone][:, gone], border)


def solve_subsets(matrix: Array, subsets: Mask, right: Array) -> Array:
    """For each row s of `subsets` (m, n), the z with matrix[s, s] z[s] = right[s], zero elsewhere.

    `matrix` is symmetric positive definite and `right` is (m, n). What all the subsets share is
    eliminated once, so each pays only for the few members that set it apart from its neighbours.
    """
    shared = subsets.all(axis=0)
    core, fringe = np.flatnonzero(shared), np.flatnonzero(subsets.any(axis=0) & ~shared)
    rows = matrix[core]
    border = rows[:, fringe]
    solved = np.linalg.solve(rows[:, core], np.hstack([border, right[:, core].T]))
    reduced = np.hstack([matrix[fringe][:, fringe], right[:, fringe].T]) - border.T @ solved

    # Each subset's own fringe members come first; unit rows pad the systems to one size.
    own = subsets[:, fringe]
    order = np.argsort(~own, axis=1, kind="stable")[:, : own.sum(axis=1).max()]
    real, each = np.take_along_axis(own, order, axis=1), np.arange(len(subsets))[:, None]
    systems = reduced.take(order[:, :, None] * reduced.shape[1] + order[:, None, :])
    systems = np.where(real[:, :, None] & real[:, None, :], systems, np.eye(order.shape[1]))
    sides = reduced[order, len(fringe) + each] * real
    outer = np.zeros(own.shape)
    outer[each, order] = np.linalg.solve(systems, sides[:, :, None])[:, :, 0]

    result = np.zeros(subsets.shape)
    result[:, fringe] = outer
    result[:, core] = solved[:, len(fringe) :].T - outer @ solved[:, : len(fringe)].T
    return result
