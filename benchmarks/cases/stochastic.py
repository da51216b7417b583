"""Times SGD and Adagrad against torch's.

The iterates are the same, but ours also check that the gradient is finite.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchsecond as ts
from benchmarks.harness import Row, Settings, now, race
from benchmarks.problems.models import Surface, closure_of

METHODS = {
    "SGD": ("SGD", {}),
    "SGD with momentum": ("SGD", {"momentum": 0.9}),
    "Adagrad": ("Adagrad", {}),
}


def _timer(method, width: int, steps: int, device: str, whole: bool) -> Callable[[], float]:
    problem = Surface(width, 256, device)
    optimizer = method(problem.params)
    closure = closure_of(optimizer, problem)
    optimizer.step(closure)

    def per_step() -> float:
        began = now()
        for _ in range(steps):
            if whole:
                closure()
            optimizer.step()
        return (now() - began) / steps

    return per_step


def run(settings: Settings) -> Iterator[Row]:
    for label, (name, options) in METHODS.items():
        for width, steps in ((32, 50), (1000, 3))[: settings.choose(2, 1)]:
            for whole in (False, True):
                ours, theirs = (
                    _timer(
                        partial(getattr(library, name), **options),
                        width,
                        steps,
                        settings.device,
                        whole,
                    )
                    for library in (ts, torch.optim)
                )
                part = "training step" if whole else "update alone"
                case = f"{label}, {part}, 2-{width}-{width}-1 net"
                # The optimizers differ by less than the machine's speed varies within a second, so
                # the rounds are many and short.
                yield from race(case, ours, {f"torch.optim.{name}": theirs}, settings.choose(51, 5))
