"""Plain Newton steps for a small table under a canonical link, which spare it an optimizer's fixed costs."""

import torch
from torch import Tensor

from torchsecond.core.result import Result
from torchsecond.glm.convergence import LAST_STEP, judge_step
from torchsecond.glm.journal import Journal
from torchsecond.glm.model import Model
from torchsecond.linalg.vectors import read

_MAX_ITER = 12


def fit_small(model: Model, theta: Tensor) -> tuple[Tensor, Result] | None:
    """None as soon as anything needs more care."""
    (y, weights, offset), likelihood, journal = model.data, model.likelihood, Journal(_MAX_ITER)
    design, ridge, stop = torch.cat([*model.design.blocks()]), model.ridge, None
    eta, ceiling, scale = torch.addmv(offset, design, theta), torch.inf, model.rough_dispersion(model.predictor(theta))
    while True:
        pull = ridge * theta
        gradient = torch.addmv(pull, design.mT, weights * (likelihood.link.inverse(eta) - y))
        curvature = model.expected_curvature(eta)
        factor, failed = torch.linalg.cholesky_ex(torch.addmm(ridge.diag(), design.mT * curvature, design))
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        loss = torch.add(weights @ likelihood.loss(eta, y), pull @ theta, alpha=0.5)
        value, norm, decrement, is_singular = read(loss, gradient.abs().max(), gradient @ step, failed.to(loss))
        journal.evaluations += 1
        is_spent = journal.record(1.0 if journal.evaluations > 1 else 0.0, value, norm)
        if stop is not None:
            return theta, journal.result(stop)
        if is_spent or is_singular or not value <= ceiling:
            return None
        theta, ceiling = theta - step, value + 1e-14 * abs(value)
        before, eta = eta, torch.addmv(offset, design, theta)
        if decrement <= LAST_STEP**2 * scale:
            stop = judge_step(model, decrement, before, curvature, eta, LAST_STEP)
