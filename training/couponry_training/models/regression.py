"""Logistic regression on a few columns, and the curve that all customers share."""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import chdtri, expit, logit

from couponry.arrays import Floats
from couponry_training.models.rows import Rows

_STEPS, _SETTLED = 30, 1e-3
_FALSE_ALARMS = 1e-3


def misfit(margins: Floats, rows: Rows) -> float:
    """The negative log-likelihood."""
    softplus = np.maximum(margins, 0) + np.log1p(np.exp(-np.abs(margins)))
    return float(rows.weights @ (softplus - rows.outcomes * margins))


def regress(
    design: Floats, rows: Rows, known: Floats, prior: Floats, penalty: Floats, free: int
) -> Floats:
    """The likeliest coefficients of `design`, on top of `known` margins, by Newton's method.

    They are pulled toward `prior` by the quadratic form `penalty`. All but the first `free` are at
    least 0.
    """

    def loss(values: Floats) -> float:
        away = values - prior
        return misfit(known + design @ values, rows) + float(away @ penalty @ away) / 2

    values, least = prior, loss(prior)
    lowest = np.where(np.arange(len(prior)) < free, -np.inf, 0)
    for _ in range(_STEPS):
        chances = expit(known + design @ values)
        slope = (rows.weights * (rows.outcomes - chances)) @ design - penalty @ (values - prior)
        curvature = (design.T * (rows.weights * chances * (1 - chances))) @ design + penalty
        root = np.linalg.cholesky(curvature)
        bounds = lowest - values, np.inf
        step = lsq_linear(root.T, np.linalg.solve(root, slope), bounds, method="bvls").x
        if step @ slope < _SETTLED:
            settled: Floats = np.maximum(values + step, lowest)
            return settled
        while (tried := loss(values + step)) > least + _SETTLED:
            step /= 2
        values, least = values + step, tried
    return values


def shared_curve(known: Floats, rows: Rows) -> Floats:
    """The smooth curve, the same for everyone, that best completes the `known` margins."""
    grid = rows.grid
    start = grid.flat * (logit(rows.rate) - known.sum() / max(len(known), 1))
    return regress(rows.design, rows, known, start, grid.roughness, grid.width)


def imbalance(known: Floats, rows: Rows) -> Floats:
    """What to add to every curve if full inverse propensities show `known` margins to be biased.

    That happens when offers were chosen by something that the model cannot see.
    """
    errors = rows.design * (rows.balance * (rows.outcomes - expit(known)))[:, None]
    total = errors.sum(axis=0)
    if total @ np.linalg.pinv(errors.T @ errors) @ total < chdtri(len(total), _FALSE_ALARMS):
        return np.zeros(len(total))
    return shared_curve(known, replace(rows, weights=rows.balance))
