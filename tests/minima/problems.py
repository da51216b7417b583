"""Losses for one problem, and batches of data for them."""

import numpy as np
import scipy.optimize
import torch
from torch.nn.functional import softplus

BATCH_METHODS = ["BFGS", "LBFGS", "Newton"]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def logistic(w, X, y):
    return softplus(-y * (X @ w)).sum() + w.square().sum() / 2


def logistic_data(count, rows=30, columns=4):
    X = torch.randn(count, rows, columns)
    y = (X.sum(2) + torch.randn(count, rows)).sign()
    return X, y


def weibull(p, times):
    """The negative log-likelihood, which is NaN unless the shape and the scale are positive."""
    shape, scale = p
    ratios = times / scale
    return (ratios**shape - (shape - 1) * ratios.log() - (shape / scale).log()).sum()


def by_scipy(f, x0, args=(), bounds=None):
    """L-BFGS-B's result, at its tightest tolerances."""

    def loss_and_gradient(x):
        x = torch.tensor(x, requires_grad=True)
        loss = f(x, *args)
        return loss.item(), torch.autograd.grad(loss, x)[0].numpy()

    return scipy.optimize.minimize(
        loss_and_gradient,
        np.asarray(x0),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 0, "gtol": 1e-11},
    )
