"""Chooses a method for a model, and runs it to the end: also to an edge, and over a negative binomial's θ."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.core.loop import Callback
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.result import History, Record, Result, Status
from torchsecond.glm.journal import Journal
from torchsecond.glm.lasso import fit_lasso
from torchsecond.glm.model import Model
from torchsecond.glm.scoring import Scoring
from torchsecond.glm.separation import find_separation
from torchsecond.glm.small import fit_small
from torchsecond.glm.sparse_scoring import SparseScoring
from torchsecond.glm.starts import find_start
from torchsecond.glm.wide import WideLBFGS
from torchsecond.losses.parametric import negative_binomial
from torchsecond.objective.penalties import NEUTRAL, is_set

_NEGLIGIBLE_GRADIENT = 1e-11
# The barrier's strength, beside the dispersion. The last leaves each row on an edge about that far from it.
_BARRIERS = [10.0**-power for power in range(2, 12)]
# θ is sought between these. At the upper one, the family is Poisson's to seven digits.
_LEAST_THETA, MOST_THETA = 1e-8, 1e7
_MAX_THETA_ROUNDS = 50


class Settings(NamedTuple):
    l1: float
    wide: bool
    optimizer: str | Callable[..., Optimizer] | None = None
    max_iter: int | None = None
    callback: Callback | None = None
    progress: bool = False


def solve(model: Model, theta: Tensor, settings: Settings) -> tuple[Tensor, Result]:
    """Where the plain fit meets an edge, a barrier leads it there from inside."""
    found, result = _minimise(model, theta, settings)
    is_cut_short = result.status in (Status.MAX_ITER, Status.CALLBACK) and not _is_on_edge(model, found)
    if model.edges is None or is_cut_short or (result.converged and not _is_on_edge(model, found)):
        return found, result
    theta = find_start(model)
    for model.barrier in [strength * model.unit_loss(model.predictor(theta)) for strength in _BARRIERS]:
        theta, result = _minimise(model, theta, settings)
        if result.status in (Status.MAX_ITER, Status.CALLBACK):
            break
    model.barrier = 0.0
    loss = float(model.loss(theta) + model.per_parameter(settings.l1, 1) @ theta.abs())
    return theta, dataclasses.replace(result, loss=loss)


def _is_on_edge(model: Model, theta: Tensor) -> bool:
    return model.edges is not None and model.edges.are_touched(model.predictor(theta.detach()))


def _minimise(model: Model, theta: Tensor, settings: Settings) -> tuple[Tensor, Result]:
    l1, wide, optimizer, max_iter, callback, progress = settings
    if not len(theta):
        message = "Converged: every column is zero, so there is nothing to fit."
        return theta, Result(float(model.loss(theta)), 0.0, Status.CONVERGED, message, 0, 1, 0, None, History())
    if l1 and optimizer is None:
        theta, stop = fit_lasso(model, theta, l1, journal := Journal(max_iter, callback, progress))
        return theta, journal.result(stop)
    is_plain = settings == Settings(0.0, False) and model.design.is_small and model.has_natural_slopes
    if is_plain and (found := fit_small(model, theta)):
        return found
    theta = theta.clone().requires_grad_()
    group = {"params": [theta]} | ({"l1": model.per_parameter(l1, 1)} if l1 else {})
    is_sparse = model.design.is_sparse and not (model.design.is_small or model.barrier)
    own: Callable[..., Optimizer] = WideLBFGS if wide else SparseScoring if is_sparse else Scoring
    method = own([group], model) if optimizer is None else _build(optimizer, group)
    negligible = _NEGLIGIBLE_GRADIENT * float(model.data.weights.mean()) if optimizer else 0

    def watch(record: Record) -> bool:
        """A general optimizer would follow a separating direction to underflow, and creep along an edge."""
        separated = record.grad_norm < negligible and find_separation(
            model, model.predictor(theta.detach()), bool(l1 or model.l2)
        )
        return bool(
            (callback is not None and callback(record))
            or separated
            or (not model.barrier and _is_on_edge(model, theta))
        )

    result = method.minimize(lambda: model.loss(theta), max_iter=max_iter, callback=watch, progress=progress)
    model.anchor_at(None)
    return theta.detach(), result


def solve_with_theta(model: Model, theta: Tensor, settings: Settings) -> tuple[Tensor, Result, float]:
    """Fit the coefficients and the negative binomial's θ in turn. They are orthogonal, so few rounds are needed."""
    shape = 1.0
    for _ in range(_MAX_THETA_ROUNDS):
        model.likelihood = model.likelihood._replace(family=negative_binomial(shape))
        theta, result = solve(model, theta, settings)
        better = _best_theta(model.likelihood.link.inverse(model.predictor(theta)), *model.data[:2])
        if not result.converged or math.isclose(better, shape, rel_tol=1e-9 * max(shape, 1)):
            return theta, result, shape
        shape = better
    message = f"Out of budget: θ still moves after {_MAX_THETA_ROUNDS} rounds. Fix it with theta=."
    return theta, dataclasses.replace(result, status=Status.MAX_ITER, message=message), shape


def _best_theta(mu: Tensor, y: Tensor, weights: Tensor) -> float:
    from scipy.optimize import brentq

    def score(log_theta: float) -> float:
        theta = y.new_tensor(math.exp(log_theta))
        rise = torch.digamma(y + theta) - torch.digamma(theta)
        return float(weights @ (rise - torch.log1p(mu / theta) + (mu - y) / (mu + theta)))

    # For a large θ the score is rounding, but its limit has the sign of the variance that Poisson's law leaves over.
    if weights @ ((y - mu).square() - y) <= 0 or score(math.log(MOST_THETA) - 3) > 0:
        return MOST_THETA
    low, high = math.log(_LEAST_THETA), math.log(MOST_THETA) - 3
    return _LEAST_THETA if score(low) < 0 else math.exp(brentq(score, low, high, xtol=1e-12))


def _build(optimizer: str | Callable[..., Optimizer], group: dict[str, Any]) -> Optimizer:
    if isinstance(optimizer, str):
        if optimizer.lower() not in (methods := {name.lower(): kind for name, kind in Optimizer._methods.items()}):
            raise ValueError(f"Unknown optimizer {optimizer!r}. Use one of {', '.join(Optimizer._methods)}.")
        optimizer = methods[optimizer.lower()]
    built = optimizer([group]) if callable(optimizer) else optimizer
    if built is optimizer or not isinstance(built, Optimizer):
        raise TypeError("optimizer must be a torchsecond class, such as ts.Newton, its name, or a partial of one.")
    if any(is_set(built.defaults, name) for name in NEUTRAL):
        raise ValueError(
            "The optimizer works on rescaled coefficients, so it takes no penalty or bound. Use l2 and l1."
        )
    return built
