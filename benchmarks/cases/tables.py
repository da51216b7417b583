"""The lasso, many-level factors and a tiny table, each at an objective no worse than the peer's. One thread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import glum
import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import linear_model

import torchsecond as ts
from benchmarks.harness import Row, Settings, on_device, one_thread, race, seconds
from benchmarks.problems.models import correlated_logistic
from benchmarks.problems.reference import read_libsvm

# A peer gets the loosest power of ten as its tolerance that brings it this near to our objective.
_GAP = 1e-7


def _against(
    settings: Settings,
    case: str,
    ours: Callable[[], Any],
    peer: str,
    theirs: Callable[[float], Any],
    objective: Callable[[Any], Any],
    target: float,
) -> Iterator[Row]:
    least = objective(ours())
    tolerance = next(
        (
            t
            for t in 10.0 ** -np.arange(2, 12)
            if np.all(objective(theirs(t)) <= least + _GAP * abs(least))
        ),
        1e-12,
    )
    timers = {peer: partial(seconds, partial(theirs, tolerance))}
    yield from race(
        case, partial(seconds, ours), timers, settings.choose(3, 1), target, warm_up=False
    )


def _lasso(settings: Settings, rows: int, columns: int, target: float) -> Iterator[Row]:
    """Neighbouring columns correlate at 0.5, and thirty matter. The penalties fall to a hundredth of the largest."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    for column in range(1, columns):
        X[:, column] = 0.5 * X[:, column - 1] + 0.75**0.5 * X[:, column]
    y = X[:, rng.choice(columns, 30, replace=False)] @ rng.normal(size=30) + rng.normal(size=rows)
    X, y = X - X.mean(0), y - y.mean()
    penalties, given = (
        np.abs(X.T @ y).max() * np.geomspace(1, 0.01, 50),
        on_device(settings.device, X),
    )

    def objective(l1: Any, coef: np.ndarray) -> np.ndarray:
        return np.square(coef @ X.T - y).sum(-1) / 2 + l1 * np.abs(coef).sum(-1)

    yield from _against(
        settings,
        f"lasso, {rows:,} × {columns:,}",
        lambda: ts.fit_glm(given, y, l1=penalties[-1]).coef.cpu().numpy(),
        "scikit-learn",
        lambda tol: (
            linear_model.Lasso(penalties[-1] / rows, tol=tol, max_iter=10**5).fit(X, y).coef_
        ),
        partial(objective, penalties[-1]),
        target,
    )
    yield from _against(
        settings,
        f"lasso path of 50, {rows:,} × {columns:,}",
        lambda: ts.glm_path(given, y, l1=penalties).coef.cpu().numpy(),
        "scikit-learn",
        lambda tol: (
            linear_model.lasso_path(X, y, alphas=penalties / rows, tol=tol, max_iter=10**5)[1].T
        ),
        partial(objective, penalties),
        target,
    )


def _logistic_lasso(settings: Settings, X: Any, y: np.ndarray) -> Iterator[Row]:
    given, options = (
        on_device(settings.device, X),
        {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False},
    )
    yield from _against(
        settings,
        "logistic lasso, a9a",
        lambda: ts.fit_glm(given, y, "binomial", l1=1, intercept=False).coef.cpu().numpy(),
        "scikit-learn liblinear",
        lambda tol: (
            linear_model.LogisticRegression(tol=tol, max_iter=1000, random_state=0, **options)
            .fit(X, y)
            .coef_[0]
        ),
        lambda w: np.logaddexp(0, -y * (X @ w)).sum() + np.abs(w).sum(),
        0.5,
    )


def _factors(settings: Settings) -> Iterator[Row]:
    rng, rows, sizes = (
        np.random.default_rng(0),
        settings.choose(200_000, 50_000),
        (10, 30, 100, 300, 1000),
    )
    X = pd.DataFrame({f"f{size}": pd.Categorical(rng.integers(0, size, rows)) for size in sizes})
    y = rng.poisson(
        np.exp(sum(rng.normal(0, 0.2, size)[X[f"f{size}"].cat.codes] for size in sizes))
    )
    peer = partial(glum.GeneralizedLinearRegressor, family="poisson", alpha=0, drop_first=True)
    yield from _against(
        settings,
        f"Poisson, {rows:,} rows, five factors of 10 to 1,000 levels",
        lambda: ts.fit_glm(X, y, "poisson").predict().cpu().numpy(),
        "glum",
        lambda tol: peer(gradient_tol=tol).fit(X, y).predict(X),
        lambda mu: (mu - y * np.log(mu)).sum(),
        0.7,
    )


def _unpenalised(settings: Settings) -> Iterator[Row]:
    """Standard errors included. Fixed costs decide the smaller case."""
    for rows, columns, target in ((100, 3, 0.5), (20_000, 20, None)):
        X, y = (part.cpu().numpy() for part in correlated_logistic(rows, columns))
        ours = partial(seconds, partial(ts.fit_glm, on_device(settings.device, X), y, "binomial"))
        model = sm.GLM(y > 0, sm.add_constant(X), sm.families.Binomial())
        peers = {"statsmodels": partial(seconds, lambda model=model: model.fit().bse)}
        yield from race(f"logistic, {rows:,} × {columns}", ours, peers, 9, target)


def run(settings: Settings) -> Iterator[Row]:
    with one_thread():
        yield from _unpenalised(settings)
        yield from _lasso(settings, 300, 4000, 1)
        yield from _lasso(settings, 4000, 800, 0.5)
        if path := settings.reference("libsvm", "a9a"):
            yield from _logistic_lasso(settings, *read_libsvm(path))
        yield from _factors(settings)
