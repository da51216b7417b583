"""Runs one of our optimizers or SciPy's on a function, noting the loss at each evaluation."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

TIGHT = {
    "L-BFGS-B": {"ftol": 0, "gtol": 1e-14, "maxfun": 50_000},
    "BFGS": {"gtol": 1e-14},
    "CG": {"gtol": 1e-14},
    "trust-exact": {"gtol": 1e-14},
    "Newton-CG": {"xtol": 1e-14},
}
PEERS = {
    "LBFGS": "L-BFGS-B",
    "BFGS": "BFGS",
    "NonlinearCG": "CG",
    "Newton": "trust-exact",
    "HessianFree": "Newton-CG",
}
Function = Callable[[Tensor], Tensor]


def trace_ours(
    method: Any, function: Function, start: Sequence[float], **limits: Any
) -> tuple[float, list[float]]:
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    losses = []

    def closure() -> Tensor:
        loss = function(x)
        losses.append(loss.item())
        return loss

    return method([x]).minimize(closure, **limits).loss, losses


def trace_scipy(
    method: str,
    function: Function,
    start: Sequence[float],
    stop_at: float = -np.inf,
    max_iter: int = 10_000,
    **options: Any,
) -> tuple[float, list[float]]:
    losses = []

    def callback(intermediate_result: Any) -> None:
        if intermediate_result.fun <= stop_at:
            raise StopIteration

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(point, requires_grad=True)
        loss = function(x)
        losses.append(loss.item())
        return loss.item(), torch.autograd.grad(loss, x)[0].numpy()

    if method in ("trust-exact", "Newton-CG"):
        options["hess"] = lambda point: torch.autograd.functional.hessian(
            function, torch.tensor(point)
        ).numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = scipy.optimize.minimize(
            value_and_gradient,
            np.array(start, float),
            jac=True,
            method=method,
            options=TIGHT[method] | {"maxiter": max_iter},
            callback=callback,
            **options,
        )
    return float(found.fun), losses


def evaluation_ratio(ours: list[float], theirs: list[float]) -> float:
    """The ratio of our evaluations to theirs, to reach the worse of the two best losses.

    A loss within one part in a million of that counts as reaching it.
    """
    target = max(np.nanmin(ours), np.nanmin(theirs)) * (1 + 1e-6) + 1e-10
    mine, other = (1 + int(np.argmax(np.array(losses) <= target)) for losses in (ours, theirs))
    return mine / other
