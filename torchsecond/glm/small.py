"""Plain Newton steps for a small table under a canonical link, which spare it an optimizer's fixed costs."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as _logistic

from torchsecond.core.result import Result
from torchsecond.glm.convergence import LAST_STEP, judge_step
from torchsecond.glm.journal import Journal
from torchsecond.glm.model import Model
from torchsecond.linalg.vectors import read

_MAX_ITER = 12


def fit_small(model: Model, theta: Tensor) -> tuple[Tensor, Result] | None:
    """None as soon as anything needs more care."""
    (y, weights, offset), likelihood, journal = model.data, model.likelihood, Journal(_MAX_ITER)
    design, ridge, stop, is_logistic = model.design.whole, model.ridge.diag(), None, likelihood.kin == "binomial"
    eta, ceiling, columns = model.predictor(theta), torch.inf, design.mT
    scale = model.rough_dispersion(eta)
    while True:
        mu, pull = likelihood.link.inverse(eta), ridge @ theta
        gradient = torch.addmv(pull, columns, weights * (mu - y))
        # The fused loss is a tenth of the calls, and here only has to show that a step went down.
        loss = _logistic(eta, y, weights, reduction="sum") if is_logistic else weights @ likelihood.loss(eta, y)
        value, penalty, norm = read(loss, pull @ theta, torch.linalg.vector_norm(gradient, torch.inf))
        value += penalty / 2
        journal.evaluations += 1
        is_spent = journal.record(1.0 if journal.evaluations > 1 else 0.0, value, norm)
        if stop is not None:
            return theta, journal.result(stop)
        curvature = model.expected_curvature(eta)
        factor, is_singular = torch.linalg.cholesky_ex(torch.addmm(ridge, columns * curvature, design))
        if is_spent or is_singular or not value <= ceiling:
            return None
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        theta, ceiling = theta - step, value + 1e-14 * abs(value)
        before, eta = eta, torch.addmv(offset, design, theta)
        if (decrement := float(gradient @ step)) <= LAST_STEP**2 * scale:
            stop = judge_step(model, decrement, before, curvature, eta, LAST_STEP)
