"""Times a Levenberg-Marquardt step on other architectures and losses, against one on a plain net.

It runs on one thread.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

import torchsecond as ts
from benchmarks.harness import Row, Settings, one_thread, seconds
from benchmarks.problems.architectures import ARCHITECTURES, Problem, pose_graph
from benchmarks.problems.models import closure_of

LOSSES = {
    "Cauchy": lambda r: r.square().log1p().mean(),
    "Poisson": lambda r: -torch.distributions.Poisson(r.exp()).log_prob(torch.ones_like(r)).mean(),
}


def _milliseconds(
    build: Callable[[], Problem],
    loss: Callable[[Tensor], Tensor] = lambda r: r.square().mean(),
    **options: float,
) -> tuple[float, float]:
    """The least of seven steps, and of seven closure calls."""
    torch.manual_seed(0)
    model, residuals = build()
    optimizer = ts.LevenbergMarquardt(model.parameters(), **options)
    closure = closure_of(optimizer, lambda: loss(residuals()))
    step, call = (
        min(seconds(action) for _ in range(7))
        for action in (partial(optimizer.step, closure), closure)
    )
    return 1e3 * step, 1e3 * call


def run(settings: Settings) -> Iterator[Row]:
    with one_thread(settings.device):
        builders = {name: partial(build, 32, 1000) for name, build in ARCHITECTURES.items()}
        plain = min(_milliseconds(builders["plain"])[0] for _ in range(3))
        for name, build in islice(builders.items(), 0, None, settings.choose(1, 6)):
            step, call = _milliseconds(build)
            yield Row.lower_wins(
                name, "3 plain steps + 10 closure calls", step, 3 * plain + 10 * call, "ms", 1
            )
        for name, loss in LOSSES.items():
            step = min(_milliseconds(builders["plain"], loss)[0] for _ in range(3))
            yield Row.lower_wins(f"plain, {name} loss", "squares", step, plain, "ms", 1 / 1.5)
        ours, free = (
            _milliseconds(partial(pose_graph, 1700), **options)[0]
            for options in ({}, {"memory_limit": 0})
        )
        yield Row.lower_wins("pose graph, 5,100 parameters", "matrix-free", ours, free, "ms", 1 / 3)
