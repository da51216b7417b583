"""Gaussian peaks of 64 points by `curve_fit`, against a loop over SciPy, Optimistix and lmfit. One thread."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import lmfit
import numpy as np
import scipy.optimize
import torch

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

T, START = np.linspace(-5, 5, 64), [5.0, 0.0, 1.0, 0.0]


def _peak(exp: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda t, height, centre, width, floor: (
        height * exp(-0.5 * ((t - centre) / width) ** 2) + floor
    )


def _curves(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    truth = rng.uniform([2, -1, 0.6, 0], [8, 1, 1.6, 1], (count, 4))
    return _peak(np.exp)(T, *truth.T[..., None]) + rng.normal(0, 0.2, (count, 64))


def _by_scipy(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [scipy.optimize.curve_fit(_peak(np.exp), T, row, START) for row in y]


def _optimistix(y: np.ndarray) -> Callable[[], Any]:
    """Compiled beforehand, at SciPy's tolerances. It gives no standard errors."""
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    os.environ.setdefault("NPROC", "1")
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver, peak = optimistix.LevenbergMarquardt(1.49e-8, 1.49e-8), _peak(jax.numpy.exp)

    def one(row: Any) -> Any:
        return optimistix.least_squares(
            lambda p, _: peak(T, *p) - row, solver, jax.numpy.array(START), throw=False
        ).value

    compiled = jax.jit(jax.vmap(one)).lower(y).compile()
    return lambda: compiled(y).block_until_ready()


def _by_optimizer(y: torch.Tensor) -> None:
    p, t = y.new_tensor(START).requires_grad_(), y.new_tensor(T)
    ts.LevenbergMarquardt([p]).minimize(lambda: (_peak(torch.exp)(t, *p) - y).square().sum())


def _each(action: Callable[[Any], Any], rows: Any) -> float:
    return seconds(lambda: [action(row) for row in rows]) / len(rows)


def run(settings: Settings) -> Iterator[Row]:
    y = _curves(settings.choose(10_000, 1000))
    ours, given, case = (
        partial(ts.curve_fit, _peak(torch.exp), T, p0=START),
        on_device(settings.device, y),
        f"{len(y):,} peaks",
    )
    with one_thread():
        peers = {
            "SciPy, in a loop": partial(seconds, partial(_by_scipy, y)),
            "Optimistix": partial(seconds, _optimistix(y)),
        }
        fit, (params, covariances) = ours(given), map(np.array, zip(*_by_scipy(y)))
        yield from (
            rows := list(
                race(
                    case,
                    partial(seconds, partial(ours, given)),
                    peers,
                    settings.choose(3, 1),
                    {"SciPy, in a loop": 8},
                    False,
                )
            )
        )
        reached = fit.loss.cpu().numpy() <= np.square(
            _peak(np.exp)(T, *params.T[..., None]) - y
        ).sum(1) / 2 * (1 + 1e-9)
        alike = (
            np.abs(fit.std_errors.cpu().numpy() / np.sqrt(covariances.diagonal(0, 1, 2)) - 1)
            <= 0.01
        ).all(1)
        yield Row.higher_wins(
            f"{case}: its loss, and its errors to 1%",
            "SciPy",
            int((reached & alike).sum()),
            len(y),
            "fits",
            0.99,
        )

        scipy_once = {"SciPy": partial(_each, lambda row: _by_scipy([row]), y[:20])}
        yield from race("one peak", partial(_each, ours, given[:20]), scipy_once, 5, 1 / 25)
        model, start = (
            lmfit.Model(_peak(np.exp)),
            dict(zip(("height", "centre", "width", "floor"), START)),
        )
        by_lmfit = {"lmfit": partial(_each, lambda row: model.fit(row, t=T, **start), y[:10])}
        yield from race(
            "one peak, by LevenbergMarquardt",
            partial(_each, _by_optimizer, torch.as_tensor(given[:10])),
            by_lmfit,
            3,
        )

        if not settings.quick:
            many = on_device(settings.device, np.concatenate([y] * 100))
            taken, grown = seconds_and_growth(partial(ours, many))
            yield Row.lower_wins(
                "a million peaks", "100 × the time above", 1e3 * taken, 100 * rows[0].ours, "ms"
            )
            yield Row.lower_wins(
                "a million peaks, resident beyond the data", "2 GB", grown, 2000, "MB", 1
            )
