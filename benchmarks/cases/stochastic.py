"""SGD and Adagrad against torch's, whose kernels they use. Ours also check that the gradient is finite."""

from collections.abc import Iterator
from functools import partial

import torch

import torchsecond as ts
from benchmarks.harness import Row, Settings, race, seconds
from benchmarks.problems.models import Surface, closure_of


def _per_step(method, width: int, steps: int, device: str, whole: bool) -> float:
    problem = Surface(width, 256, device)
    optimizer = method(problem.params)
    closure = closure_of(optimizer, problem)
    optimizer.step(closure)
    return seconds(lambda: [(whole and closure(), optimizer.step()) for _ in range(steps)]) / steps


def run(settings: Settings) -> Iterator[Row]:
    for name, options in (("SGD", {"momentum": 0.9}), ("Adagrad", {})):
        for width, steps in ((32, 100), (1000, 5))[: settings.choose(2, 1)]:
            for whole in (False, True):
                ours, theirs = (
                    partial(_per_step, partial(getattr(library, name), **options), width, steps, settings.device, whole)
                    for library in (ts, torch.optim)
                )
                case = f"{name} {'training step' if whole else 'update alone'}, 2-{width}-{width}-1 net"
                yield from race(case, ours, {f"torch.optim.{name}": theirs}, settings.choose(3, 1))
