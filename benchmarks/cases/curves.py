"""`curve_fit` against a loop over SciPy, Optimistix and lmfit, on one thread.

The times are for Gaussian peaks of 64 points. The poor starts are those of `problems/poor_starts`.
"""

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
from benchmarks.problems import poor_starts

T = np.linspace(-5, 5, 64)
START = [5.0, 0.0, 1.0, 0.0]
_LOOP = "SciPy, in a loop"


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


def _in_torch(y: Any) -> ts.CurveFit:
    return ts.curve_fit(_peak(torch.exp), T, y, START)


def _in_numpy(y: Any) -> ts.CurveFit:
    return ts.curve_fit(_peak(np.exp), T, y, START)


def _many_peaks(settings: Settings, y: np.ndarray) -> Iterator[Row]:
    given = on_device(settings.device, y)
    rounds = settings.choose(3, 1)
    loop = {_LOOP: partial(seconds, partial(_by_scipy, y))}
    compiled = {"Optimistix": partial(seconds, _optimistix(y))}
    params, covariances = map(np.array, zip(*_by_scipy(y)))
    their_losses = np.square(_peak(np.exp)(T, *params.T[..., None]) - y).sum(1) / 2
    their_errors = np.sqrt(covariances.diagonal(0, 1, 2))

    entrants = (
        (f"{len(y):,} peaks", partial(_in_torch, given), loop | compiled, 8),
        (f"{len(y):,} peaks, NumPy model", partial(_in_numpy, y), loop, 3),
    )
    for case, ours, peers, target in entrants:
        fit = ours().numpy()
        yield from race(case, partial(seconds, ours), peers, rounds, {_LOOP: target}, False)
        has_loss = fit.loss <= their_losses * (1 + 1e-9)
        has_errors = (np.abs(fit.std_errors / their_errors - 1) <= 0.01).all(1)
        count = int((has_loss & has_errors).sum())
        case += ": its loss, and its errors to 1%"
        yield Row.higher_wins(case, "SciPy", count, len(y), "fits", 0.99)


def _one_peak(settings: Settings, y: np.ndarray) -> Iterator[Row]:
    given = on_device(settings.device, y)
    by_scipy = {"SciPy": partial(_each, lambda row: _by_scipy([row]), y)}
    yield from race("one peak", partial(_each, _in_torch, given), by_scipy, 5, 1 / 20)
    yield from race("one peak, NumPy model", partial(_each, _in_numpy, y), by_scipy, 5)

    model = lmfit.Model(_peak(np.exp))
    start = dict(zip(("height", "centre", "width", "floor"), START))
    by_lmfit = {"lmfit": partial(_each, lambda row: model.fit(row, t=T, **start), y[:10])}
    by_optimizer = partial(_each, _by_optimizer, torch.as_tensor(given[:10]))
    yield from race("one peak, by LevenbergMarquardt", by_optimizer, by_lmfit, 3)


def _million_peaks(settings: Settings, y: np.ndarray, milliseconds_for_y: float) -> Iterator[Row]:
    many = on_device(settings.device, np.concatenate([y] * 100))
    taken, grown = seconds_and_growth(partial(_in_torch, many))
    expected = 100 * milliseconds_for_y
    yield Row.lower_wins("a million peaks", "100 × the time above", 1e3 * taken, expected, "ms")
    case = "a million peaks, resident beyond the data"
    yield Row.lower_wins(case, "2 GB", grown, 2000, "MB", 1)


def _poor_starts(
    name: str,
    fit: Callable[[poor_starts.Sample], np.ndarray],
    count: int,
) -> Iterator[Row]:
    """The share of fits that reach the minimum, with `count` curves of each family."""
    for kind in poor_starts.KINDS_OF_START:
        ours = []
        theirs = []
        for family in poor_starts.FAMILIES.values():
            sample = poor_starts.draw(family, kind, count)
            ours.append(sample.reached(fit(sample)))
            theirs.append(sample.reached(poor_starts.fit_by_scipy(family, sample.y, sample.starts)))
        our_share = 100 * float(np.mean(ours))
        their_share = 100 * float(np.mean(theirs))
        yield Row.higher_wins(f"{name}, start: {kind}", "SciPy", our_share, their_share, "%", 1)


def run(settings: Settings) -> Iterator[Row]:
    y = _curves(settings.choose(10_000, 1000))
    with one_thread():
        rows = list(_many_peaks(settings, y))
        yield from rows
        yield from _one_peak(settings, y[:20])
        if not settings.quick:
            yield from _million_peaks(settings, y, rows[0].ours)
            yield from _poor_starts("curve_fit", poor_starts.fit_by_curve_fit, 25)
            yield from _poor_starts("LevenbergMarquardt", poor_starts.fit_by_optimizer, 8)
