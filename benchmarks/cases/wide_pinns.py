"""The error of physics-informed nets of 8,000 to 100,000 parameters, after equal processor time.

It runs on one thread. Time is counted in calls of the problem's own closure, forward and backward,
so that the results are comparable between machines.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
from matplotlib import pyplot
from pytorch_optimizer import SOAP

import torchsecond as ts
from benchmarks.harness import Row, Settings, now, one_thread
from benchmarks.problems.models import closure_of, torch_lbfgs
from benchmarks.problems.pinns import Pinn, burgers, poisson, poisson_in_five_dimensions


class Problem(NamedTuple):
    build: Callable[[], Pinn]
    closure_calls: int
    target_error: float
    adam_rate: float
    """The better of 0.001 and 0.01 on the first seed."""
    soap_rate: float
    """The best of 0.003, 0.01 and 0.03 on the first seed."""


PROBLEMS = {
    "Poisson, 10,000 parameters": Problem(partial(poisson, 69, 4600, 400), 600, 3e-8, 1e-3, 1e-2),
    "Burgers, 8,000 parameters": Problem(partial(burgers, 50), 1000, 3e-5, 1e-2, 1e-2),
    "Poisson in 5D, 10,000 parameters": Problem(poisson_in_five_dimensions, 400, 3e-4, 1e-2, 3e-2),
    "Poisson, 100,000 parameters": Problem(partial(poisson, 222, 4600, 400), 300, 1e-3, 1e-3, 1e-2),
}

Stepper = Callable[[float], Any]
"""Takes one step, given the share of the time that has been spent."""

# torch's L-BFGS stalls on the loss as it is.
_LOSS_FACTOR_FOR_TORCH = 1e6
# The share of the time that Adam has before L-BFGS takes over.
_ADAM_SHARE = 0.3
# The dense matrix of BFGS fits into its memory limit up to this many parameters.
_MOST_PARAMETERS_FOR_BFGS = 11_000
_MEMORY_TARGET_IN_MB = 3500
# The error is measured at most this many times in a run, off the clock.
_MOST_MEASUREMENTS = 100


def _stepping(optimizer: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]) -> Stepper:
    closure = closure_of(optimizer, loss)
    return lambda _: optimizer.step(closure)


def _with_falling_rate(
    optimizer: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]
) -> Stepper:
    first_rate = optimizer.param_groups[0]["lr"]
    closure = closure_of(optimizer, loss)

    def step(share_spent: float) -> None:
        optimizer.param_groups[0]["lr"] = first_rate * (1 - share_spent)
        closure()
        optimizer.step()

    return step


def _ours(pinn: Pinn, _: Problem) -> Stepper:
    return _stepping(ts.LevenbergMarquardt(pinn.net.parameters()), pinn.loss)


def _lbfgs(pinn: Pinn, _: Problem) -> Stepper:
    return _stepping(
        torch_lbfgs(pinn.net.parameters(), max_iter=10),
        lambda: _LOSS_FACTOR_FOR_TORCH * pinn.loss(),
    )


def _adam_then_lbfgs(pinn: Pinn, problem: Problem) -> Stepper:
    adam = _stepping(torch.optim.Adam(pinn.net.parameters(), problem.adam_rate), pinn.loss)
    lbfgs = _lbfgs(pinn, problem)
    return lambda share_spent: (
        adam(share_spent) if share_spent < _ADAM_SHARE else lbfgs(share_spent)
    )


def _soap(pinn: Pinn, problem: Problem) -> Stepper:
    # The closure costs far more than the preconditioner, so that is renewed often.
    optimizer = SOAP(
        pinn.net.parameters(), problem.soap_rate, weight_decay=0, precondition_frequency=2
    )
    return _with_falling_rate(optimizer, pinn.loss)


def _broyden(pinn: Pinn, _: Problem) -> Stepper:
    return _stepping(ts.BFGS(pinn.net.parameters(), max_iter=2, scaling="ssbroyden"), pinn.loss)


OURS = "LevenbergMarquardt"
BROYDEN = 'BFGS(scaling="ssbroyden")'
METHODS = {
    OURS: _ours,
    "torch.optim.LBFGS": _lbfgs,
    "Adam, then torch.optim.LBFGS": _adam_then_lbfgs,
    "SOAP": _soap,
    BROYDEN: _broyden,
}


class Trace(NamedTuple):
    closure_calls: list[float]
    errors: list[float]
    process_megabytes: float

    @property
    def final_error(self) -> float:
        return self.errors[-1]


def _seconds_per_call(pinn: Pinn, clock: Callable[[], float]) -> float:
    times = []
    for _ in range(7):
        began = clock()
        pinn.loss().backward()
        times.append(clock() - began)
    pinn.net.zero_grad()
    return median(times)


def train(problem: Problem, method: str, seed: int, settings: Settings) -> Trace:
    """The errors within the problem's time. The step that passes the time does not count."""
    settings.use_device()
    device = settings.device
    clock = time.process_time if device == "cpu" else now
    with one_thread(device):
        torch.manual_seed(seed)
        pinn = problem.build()
        unit = _seconds_per_call(pinn, clock)
        step = METHODS[method](pinn, problem)
        calls: list[float] = []
        errors: list[float] = []
        spent = 0.0
        while spent <= problem.closure_calls:
            is_due = not calls or spent - calls[-1] >= problem.closure_calls / _MOST_MEASUREMENTS
            if is_due or spent > 0.95 * problem.closure_calls:
                calls.append(spent)
                errors.append(pinn.error())
            began = clock()
            step(spent / problem.closure_calls)
            spent += (clock() - began) / unit
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Trace(
        calls, errors, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
    )


def _in_own_process(problem: Problem, method: str, seed: int, settings: Settings) -> Trace:
    """So that the peak memory is this run's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(train, (problem, method, seed, settings))


def _methods_for(problem: Problem) -> list[str]:
    with one_thread():
        size = sum(tensor.numel() for tensor in problem.build().net.parameters())
    return [method for method in METHODS if method != BROYDEN or size <= _MOST_PARAMETERS_FOR_BFGS]


def _rows(name: str, problem: Problem, traces: dict[str, list[Trace]]) -> Iterator[Row]:
    case = f"{name}, after {problem.closure_calls:,} calls"
    errors = {
        method: median(trace.final_error for trace in runs) for method, runs in traces.items()
    }
    ours = errors.pop(OURS)
    yield Row.lower_wins(case, "the target", ours, problem.target_error, "relative L2 error", 1)
    for peer, theirs in errors.items():
        yield Row.lower_wins(case, peer, ours, theirs, "relative L2 error", 1)
    megabytes = max(trace.process_megabytes for trace in traces[OURS])
    yield Row.lower_wins(f"{name}: the process", "3.5 GB", megabytes, _MEMORY_TARGET_IN_MB, "MB", 1)


def plot(traces_by_problem: dict[str, dict[str, list[Trace]]]) -> Any:
    figure, grid = pyplot.subplots(
        1, len(PROBLEMS), figsize=(12, 3.6), sharey=True, layout="constrained"
    )
    for axes, (name, traces) in zip(grid, traces_by_problem.items()):
        for colour, (method, runs) in enumerate(traces.items()):
            for seed, trace in enumerate(runs):
                axes.semilogy(
                    trace.closure_calls, trace.errors, f"C{colour}", label=None if seed else method
                )
        axes.set(xlabel="time, in closure calls", title=name)
        axes.grid(alpha=0.3)
    grid[0].set(ylabel="relative L2 error")
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS)
    )
    return figure


def run(settings: Settings) -> Iterator[Row]:
    traces_by_problem = {}
    for name, problem in list(PROBLEMS.items())[: settings.choose(len(PROBLEMS), 1)]:
        problem = problem._replace(closure_calls=settings.choose(problem.closure_calls, 30))
        traces = {}
        for method in _methods_for(problem):
            # The peers get one seed: each takes minutes, and they are too far behind for their
            # spread to matter.
            seeds = range(settings.choose(3, 1) if method == OURS else 1)
            traces[method] = [_in_own_process(problem, method, seed, settings) for seed in seeds]
        traces_by_problem[name] = traces
        yield from _rows(name, problem, traces)
    plot(traces_by_problem).savefig(settings.output / "wide_pinns.png", dpi=100)
