"""The error of a physics-informed net after equal processor time. One thread."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import torch
from matplotlib import pyplot

import torchsecond as ts
from benchmarks.harness import Row, Settings, now, one_thread
from benchmarks.problems.models import closure_of, torch_lbfgs
from benchmarks.problems.pinns import Pinn, burgers, kovasznay, poisson

TORCH = "torch.optim.LBFGS"
# Each with its seconds, and the ratio that is aimed for.
PROBLEMS = {
    "Poisson": (poisson, 30, 100_000),
    "Kovasznay": (kovasznay, 60, 50_000),
    "Burgers": (burgers, 60, 30_000),
}


def trace(
    build: Callable[[], Pinn],
    make: Callable[..., Any],
    budget: float,
    seed: int = 0,
    factor: float = 1,
) -> list[tuple[float, float]]:
    """Seconds and errors within the budget. Measuring the error is off the clock."""
    torch.manual_seed(seed)
    problem = build()
    optimizer, spent, points = make(problem.net.parameters()), 0.0, []
    clock = time.process_time if problem.truth.is_cpu else now
    while spent <= budget:
        points.append((spent, problem.error()))
        began = clock()
        optimizer.step(closure_of(optimizer, lambda: factor * problem.loss()))
        spent += clock() - began
    return points


def run(settings: Settings) -> Iterator[Row]:
    figure, grid = pyplot.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    with one_thread(settings.device):
        for axes, (name, (build, budget, target)) in zip(grid, PROBLEMS.items()):
            budget, seeds = settings.choose(budget, 3), range(settings.choose(3, 1))
            ours = [trace(build, ts.LevenbergMarquardt, budget, seed) for seed in seeds]
            # torch's stalls on the loss as it is. It is so far behind that one seed is enough.
            theirs = [trace(build, partial(torch_lbfgs, max_iter=10), budget, factor=1e6)]
            for label, colour, runs in (("LevenbergMarquardt", "C0", ours), (TORCH, "C1", theirs)):
                for seed, points in enumerate(runs):
                    axes.semilogy(*zip(*points), colour, label=None if seed else label)
            axes.set(xlabel="seconds", title=name)
            axes.grid(alpha=0.3)
            our_error, their_error = (
                median(points[-1][1] for points in runs) for runs in (ours, theirs)
            )
            yield Row.lower_wins(
                f"{name} after {budget} s",
                TORCH,
                our_error,
                their_error,
                "relative L2 error",
                target,
            )
        budget = settings.choose(30, 3)
        without_matrices = (
            partial(ts.LevenbergMarquardt, memory_limit=0),
            partial(ts.LBFGS, max_iter=5),
        )
        ours, theirs = (trace(poisson, make, budget)[-1][1] for make in without_matrices)
        yield Row.lower_wins(
            f"Poisson after {budget} s, memory_limit=0",
            "LBFGS",
            ours,
            theirs,
            "relative L2 error",
            1,
        )
    grid[0].set(ylabel="relative L2 error")
    grid[0].legend()
    figure.savefig(settings.output / "pinn.png", dpi=100)
