"""Ten methods on ridge logistic regression, with 250 evaluations each.

A curvature-vector product counts as an evaluation.
"""

from collections.abc import Iterator
from functools import partial

import torch
from matplotlib import pyplot
from torch import Tensor

import torchsecond as ts
from benchmarks.harness import Row, Settings
from benchmarks.problems.models import flipped_logistic, ridge_logistic
from benchmarks.problems.reference import read_libsvm

_BUDGET = 250


def _methods(X: Tensor, w: Tensor) -> dict[str, partial]:
    squares = X.square()

    def diagonal() -> Tensor:
        p = (X @ w.detach()).sigmoid()
        return (p * (1 - p)) @ squares + 1

    lipschitz = torch.svd_lowrank(X, niter=10)[1][0].item() ** 2 / 4 + 1
    return {
        "fixed step 1/L": partial(ts.GradientDescent, lr=1 / lipschitz, line_search_fn=None),
        "Armijo, halving": partial(ts.GradientDescent),
        "Armijo, interpolation": partial(ts.GradientDescent, line_search_fn="armijo_interpolation"),
        "Nesterov": partial(ts.Nesterov),
        "diagonal scaling": partial(ts.DiagonalNewton, diagonal=diagonal),
        "Barzilai-Borwein": partial(ts.BarzilaiBorwein),
        "nonlinear CG": partial(ts.NonlinearCG),
        "L-BFGS": partial(ts.LBFGS),
        "Hessian-free Newton": partial(ts.HessianFree),
        "Newton": partial(ts.Newton),
    }


def _compare(settings: Settings, name: str, title: str, X: Tensor, y: Tensor) -> Iterator[Row]:
    X, y = X.to(settings.device), y.to(settings.device)
    least = ts.fit_glm(X, y, "binomial", l2=1, intercept=False).result.loss
    w, results = torch.zeros_like(X[0], requires_grad=True), {}
    for label, method in _methods(X, w).items():
        w.detach().zero_()
        results[label] = method([w]).minimize(
            lambda: ridge_logistic(X, y, w),
            callback=lambda row: row.evaluations + row.products >= _BUDGET,
        )
    figure, panels = pyplot.subplots(1, 2, figsize=(12, 4.5), sharey=True, layout="constrained")
    for axes, x in zip(panels, ("evaluations", "seconds")):
        ts.plot_convergence(results, x=x, minimum=least, ax=axes)
    panels[0].set_xlim(0, _BUDGET)
    panels[1].get_legend().remove()
    figure.suptitle(f"Ridge logistic regression, {title}")
    figure.savefig(settings.output / f"classic_{name}.png", dpi=100)
    gaps = {
        label: min(row.loss for row in result.history if row.evaluations + row.products <= _BUDGET)
        / least
        - 1
        for label, result in results.items()
    }
    fixed, *others = gaps
    for label in others:
        gap = max(gaps[label], torch.finfo(X.dtype).eps)
        yield Row.lower_wins(
            f"{label} after {_BUDGET} evaluations, {title}",
            fixed,
            gap,
            gaps[fixed],
            "relative loss",
        )


def run(settings: Settings) -> Iterator[Row]:
    rows, columns = settings.choose((10_000, 5_000), (1_000, 500))
    yield from _compare(
        settings, "wide", f"{rows:,} × {columns:,}", *flipped_logistic(rows, columns)
    )
    if not settings.quick and (path := settings.reference("libsvm", "a9a")):
        X, y = read_libsvm(path)
        yield from _compare(
            settings, "a9a", "a9a", torch.from_numpy(X.toarray()), torch.from_numpy(y)
        )
