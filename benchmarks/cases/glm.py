"""Ridge logistic regression (λ = 1, no intercept) against scikit-learn, glum, SciPy and torch."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import glum
import numpy as np
import scipy.optimize
import scipy.special
import torch
from sklearn.linear_model import LogisticRegression

import torchsecond as ts
from benchmarks.harness import Row, Settings, on_device, race, seconds, seconds_to_loss
from benchmarks.problems.models import (
    closure_of,
    correlated_logistic,
    flipped_logistic,
    ridge_logistic,
    torch_lbfgs,
)
from benchmarks.problems.reference import read_libsvm

fit = partial(ts.fit_glm, family="binomial", l2=1, intercept=False)


def _loss(X: Any, y: np.ndarray, w: np.ndarray) -> float:
    return np.logaddexp(0, -y * (X @ w)).sum() + w @ w / 2


def _coefficients(peer: str, X: Any, y: np.ndarray, tolerance: float) -> np.ndarray:
    if peer == "glum":
        options = {
            "alpha": 1 / len(y),
            "l1_ratio": 0,
            "fit_intercept": False,
            "gradient_tol": tolerance,
        }
        return glum.GeneralizedLinearRegressor(family="binomial", **options).fit(X, y > 0).coef_
    options = {"fit_intercept": False, "tol": tolerance, "max_iter": 10_000}
    return LogisticRegression(solver=peer.split()[1], **options).fit(X, y).coef_[0]


def _at_loosest_tolerance(peer: str, X: Any, y: np.ndarray, target: float) -> Callable[[], float]:
    """A timer for the peer at the loosest power of ten that reaches the target; infinite if none does."""
    for tolerance in 10.0 ** -np.arange(3, 13):
        if _loss(X, y, _coefficients(peer, X, y, tolerance)) <= target:
            return partial(seconds, partial(_coefficients, peer, X, y, tolerance))
    return lambda: math.inf


def _narrow(
    settings: Settings, name: str, X: Any, y: np.ndarray, peers: list[str], target: float
) -> Iterator[Row]:
    """Ours runs to convergence at its defaults. The peers need only come within 1e-9 of that loss."""
    ours = partial(fit, on_device(settings.device, X), y)
    timers = {
        peer: _at_loosest_tolerance(peer, X, y, ours().result.loss * (1 + 1e-9)) for peer in peers
    }
    yield from race(
        f"fit_glm, {name}", partial(seconds, ours), timers, settings.choose(5, 1), target
    )


def _wide(settings: Settings) -> Iterator[Row]:
    X, y = flipped_logistic(*settings.choose((10_000, 5_000), (2_400, 1_200)))
    array, signs, X, y = X.numpy(), y.numpy(), X.to(settings.device), y.to(settings.device)
    target = fit(X, y).result.loss * (1 + 1e-7)

    def with_scipy(watch: Callable[[Any], Any]) -> None:
        def value_and_gradient(w: np.ndarray) -> tuple[float, np.ndarray]:
            margins = signs * (array @ w)
            value = watch(np.logaddexp(0, -margins).sum() + w @ w / 2)
            return value, w - (signs * scipy.special.expit(-margins)) @ array

        options = {"ftol": 0, "gtol": 0, "maxcor": 50}
        scipy.optimize.minimize(
            value_and_gradient, 0 * array[0], jac=True, method="L-BFGS-B", options=options
        )

    def with_closure(make: Any, watch: Callable[[Any], Any]) -> None:
        optimizer = make([w := torch.zeros_like(X[0], requires_grad=True)], max_iter=10_000)
        optimizer.step(closure_of(optimizer, lambda: watch(ridge_logistic(X, y, w))))

    timer = partial(partial, seconds_to_loss, target=target, patience=120)
    by_torch = {"torch.optim.LBFGS": timer(partial(with_closure, torch_lbfgs))}
    # scikit-learn's other solvers are slower on a design this wide.
    peers = {
        "scikit-learn lbfgs": _at_loosest_tolerance("scikit-learn lbfgs", array, signs, target)
    }
    peers |= by_torch | {"SciPy L-BFGS-B": timer(with_scipy)}
    case, rounds = f"to 1e-7 relative, {len(X):,} × {X.shape[1]:,}", settings.choose(3, 1)
    ours = partial(seconds, partial(fit, X, y, callback=lambda record: record.loss <= target))
    yield from race(f"fit_glm {case}", ours, peers, rounds, 1.2, warm_up=False)
    if not settings.quick:
        whole = f"fit_glm to convergence, {len(X):,} × {X.shape[1]:,}"
        stopped_early = {f"{name} to 1e-7": timer for name, timer in by_torch.items()}
        yield from race(
            whole, partial(seconds, partial(fit, X, y)), stopped_early, 1, warm_up=False
        )
    yield from race(
        f"LBFGS {case}", timer(partial(with_closure, ts.LBFGS)), by_torch, rounds, warm_up=False
    )


def run(settings: Settings) -> Iterator[Row]:
    X, y = (part.numpy() for part in correlated_logistic(settings.choose(200_000, 20_000), 100))
    yield from _narrow(
        settings, f"{len(X):,} × 100", X, y, ["scikit-learn newton-cholesky", "glum"], 1.5
    )
    for name in ("a9a", "w8a"):
        if path := settings.reference("libsvm", name):
            solvers = settings.choose(
                ("newton-cholesky", "liblinear", "newton-cg", "lbfgs"), ("newton-cholesky",)
            )
            yield from _narrow(
                settings,
                f"sparse {name}",
                *read_libsvm(path),
                [f"scikit-learn {s}" for s in solvers],
                1,
            )
    yield from _wide(settings)
