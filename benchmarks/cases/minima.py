"""Many small problems by `minimize`, against a loop over SciPy and Optimistix under `vmap`.

All run on one thread in float64. SciPy's L-BFGS-B has hand-written gradients and its defaults.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch.nn.functional import softplus

import torchsecond as ts
from benchmarks.harness import (
    Row,
    Settings,
    on_device,
    one_thread,
    race,
    seconds,
    seconds_and_growth,
)
from benchmarks.problems.mgh import PROBLEMS

# A problem counts as solved if its loss is at most this far above SciPy's.
_LOSS_TOLERANCE = 1e-8


class Batch(NamedTuple):
    name: str
    starts: np.ndarray
    args: tuple[np.ndarray, ...]
    loss_in: Callable[[Callable[[Any], Any]], Callable[..., Any]]
    """The loss of one problem, given a library's softplus."""
    loss_and_gradient: Callable[..., tuple[float, np.ndarray]]
    target: float


def _rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def _rosenbrock_by_hand(x: np.ndarray) -> tuple[float, np.ndarray]:
    head = x[:-1]
    valley = x[1:] - head**2
    distance = 1 - head
    gradient = np.zeros_like(x)
    gradient[:-1] = -400 * head * valley - 2 * distance
    gradient[1:] += 200 * valley
    return 100 * (valley @ valley) + distance @ distance, gradient


def _logistic_in(softplus: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda w, X, y: softplus(-y * (X @ w)).sum() + (w * w).sum() / 2


def _logistic_by_hand(w: np.ndarray, X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    errors = -y * (X @ w)
    loss = np.logaddexp(0, errors).sum() + w @ w / 2
    return loss, w - (y * scipy.special.expit(errors)) @ X


def _rosenbrock_batch(count: int) -> Batch:
    starts = np.random.default_rng(0).uniform(0.5, 1.5, (count, 10))
    name = f"{count:,} Rosenbrock problems in 10 variables"
    return Batch(name, starts, (), lambda _: _rosenbrock, _rosenbrock_by_hand, target=25)


def _logistic_batch(count: int) -> Batch:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 60, 8))
    truth = rng.normal(size=(count, 8, 1))
    y = np.sign((X @ truth)[..., 0] + rng.logistic(size=(count, 60)))
    name = f"{count:,} ridge logistic regressions, 60 × 8"
    return Batch(name, np.zeros((count, 8)), (X, y), _logistic_in, _logistic_by_hand, target=4)


def _by_scipy(batch: Batch) -> np.ndarray:
    solve = partial(scipy.optimize.minimize, batch.loss_and_gradient, jac=True, method="L-BFGS-B")
    return np.array(
        [solve(start, tuple(args)).fun for start, *args in zip(batch.starts, *batch.args)]
    )


def _by_minimize(batch: Batch, device: str) -> Callable[[], ts.Minimum]:
    starts = on_device(device, batch.starts)
    args = tuple(on_device(device, arg) for arg in batch.args)
    return partial(ts.minimize, batch.loss_in(softplus), starts, args, batched=True)


def _by_optimistix(batch: Batch) -> Callable[[], np.ndarray]:
    """Its BFGS, compiled beforehand, with tolerances of 1e-8."""
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    os.environ.setdefault("NPROC", "1")
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    loss = batch.loss_in(jax.nn.softplus)
    solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)

    def one(start: Any, args: Any) -> Any:
        found = optimistix.minimise(
            lambda x, args: loss(x, *args), solver, start, args, max_steps=1000, throw=False
        )
        return loss(found.value, *args)

    compiled = jax.jit(jax.vmap(one)).lower(batch.starts, batch.args).compile()
    return lambda: np.asarray(compiled(batch.starts, batch.args))


def _compare(batch: Batch, settings: Settings) -> Iterator[Row]:
    ours = _by_minimize(batch, settings.device)
    optimistix = _by_optimistix(batch)
    peers = {
        "SciPy, in a loop": partial(seconds, partial(_by_scipy, batch)),
        "Optimistix": partial(seconds, optimistix),
    }
    goals = _by_scipy(batch) + _LOSS_TOLERANCE
    our_share = 100 * np.mean(ours().numpy().loss <= goals)
    their_share = 100 * np.mean(optimistix() <= goals)
    yield from race(
        batch.name,
        partial(seconds, ours),
        peers,
        rounds=settings.choose(3, 1),
        targets={"SciPy, in a loop": batch.target},
        warm_up=False,
    )
    case = f"{batch.name}, at SciPy's loss"
    yield Row.higher_wins(case, "all", our_share, 100, "%", target=0.99)
    yield Row.higher_wins(case, "Optimistix", our_share, their_share, "%")


def _scaling(settings: Settings) -> Iterator[Row]:
    few = _rosenbrock_batch(settings.choose(5000, 500))
    many = _rosenbrock_batch(settings.choose(1_000_000, 5000))
    solve_few = _by_minimize(few, settings.device)
    few_seconds = min(seconds(solve_few) for _ in range(3))
    many_seconds, growth = seconds_and_growth(_by_minimize(many, settings.device))
    yield Row.lower_wins(
        f"{many.name}, each",
        f"one of {len(few.starts):,}",
        1e6 * many_seconds / len(many.starts),
        1e6 * few_seconds / len(few.starts),
        "µs",
    )
    # A dense matrix for each problem, were they all held at once.
    matrices = many.starts.nbytes * many.starts.shape[1] / 1e6
    yield Row.lower_wins(f"{many.name}, growth", "their BFGS matrices", growth, matrices, "MB")


def _standard_problems(device: str) -> Row:
    batch_solves = 0
    optimizer_solves = 0
    for problem in PROBLEMS.values():
        start = torch.tensor(problem.start, dtype=torch.float64, device=device)
        with warnings.catch_warnings(action="ignore"):
            in_batch = ts.minimize(problem.loss, start[None], method="BFGS", batched=True)
            alone = ts.minimize(problem.loss, start, method="BFGS")
        batch_solves += problem.is_solved(in_batch.loss.item())
        optimizer_solves += problem.is_solved(alone.loss.item())
    return Row.higher_wins(
        f"{len(PROBLEMS)} Moré-Garbow-Hillstrom problems, each a batch of one",
        "ts.BFGS",
        batch_solves,
        optimizer_solves,
        "solved",
        target=round(1 - 2 / optimizer_solves, 3),
    )


def run(settings: Settings) -> Iterator[Row]:
    count = settings.choose(5000, 200)
    with one_thread():
        yield from _compare(_rosenbrock_batch(count), settings)
        yield from _compare(_logistic_batch(count), settings)
        yield from _scaling(settings)
        yield _standard_problems(settings.device)
