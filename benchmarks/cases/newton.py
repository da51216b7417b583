"""Hessian-free Newton against other Newton-CG codes, to a given loss."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torchmin
import torchzero as tz
from torch import Tensor

import torchsecond as ts
from benchmarks.harness import Row, Settings, race, seconds_to_loss
from benchmarks.problems.models import (
    Surface,
    closure_of,
    correlated_logistic,
    flattened,
    ridge_logistic,
)

Problem = Callable[[], tuple[list[Tensor], Callable[..., Tensor]]]


def _timer(library: str, problem: Problem, target: float, patience: float) -> float:
    params, loss = problem()

    def solve(watch: Callable[[Tensor], Tensor]) -> None:
        if library == "pytorch-minimize":
            of_flat, start = flattened(lambda *weights: watch(loss(*weights)), params)
            torchmin.minimize(of_flat, start, "newton-cg", max_iter=10**5, options={"xtol": 0})
        elif library == "torchzero":
            optimizer = tz.Optimizer(
                params, tz.m.NewtonCG(50, 1e-3, npc_terminate=True), tz.m.Backtracking()
            )
            while True:
                optimizer.step(closure_of(optimizer, lambda: watch(loss(*params))))
        else:
            optimizer = ts.HessianFree(params)
            optimizer.minimize(closure_of(optimizer, lambda: watch(loss(*params))))

    return seconds_to_loss(solve, target, patience)


def run(settings: Settings) -> Iterator[Row]:
    X, y = (
        part.to(settings.device)
        for part in correlated_logistic(settings.choose(20_000, 2_000), 100)
    )

    def logistic():
        return [torch.zeros_like(X[0], requires_grad=True)], partial(ridge_logistic, X, y)

    def net():
        surface = Surface(20, 500, settings.device)
        return surface.params, surface.at

    least = ts.fit_glm(X, y, "binomial", l2=1, intercept=False).result.loss
    for case, problem, target in [
        (f"HessianFree to 1e-9 relative, logistic {len(X):,} × 100", logistic, least * (1 + 1e-9)),
        ("HessianFree to a loss of 1e-3, 2-20-20-1 net", net, 1e-3),
        *settings.choose([("HessianFree to a loss of 1e-5, 2-20-20-1 net", net, 1e-5)], []),
    ]:
        timer = partial(_timer, problem=problem, target=target, patience=settings.choose(10, 5))
        peers = {name: partial(timer, name) for name in ("pytorch-minimize", "torchzero")}
        yield from race(
            case, partial(timer, "ours"), peers, settings.choose(3, 1), {"pytorch-minimize": 1}
        )
