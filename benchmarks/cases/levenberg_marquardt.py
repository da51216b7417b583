"""Levenberg-Marquardt against torch-levenberg-marquardt."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch_levenberg_marquardt as tlm

import torchsecond as ts
from benchmarks.harness import Row, Settings, now, race
from benchmarks.problems.models import Surface, closure_of

PEER = "torch-levenberg-marquardt"
_STEPS = 10


def _stepper(library: str, problem: Surface) -> Callable[[], object]:
    if library == PEER:
        module = tlm.training.LevenbergMarquardtModule(
            problem.model, tlm.loss.MSELoss(), solve_method="cholesky"
        )
        return partial(module.training_step, problem.x, problem.y)
    optimizer = ts.LevenbergMarquardt(problem.params)
    return partial(optimizer.step, closure_of(optimizer, problem))


def _per_step(library: str, make: Callable[[], Surface]) -> float:
    """The mean, which includes any retries with more damping."""
    step, began = _stepper(library, make()), now()
    for _ in range(_STEPS):
        step()
    return (now() - began) / _STEPS


def _to_loss(library: str, make: Callable[[], Surface], target: float) -> float:
    step, began = _stepper(library, problem := make()), now()
    while now() - began < 120:
        step()
        with torch.no_grad():
            if problem() <= target:
                return now() - began
    return math.inf


def run(settings: Settings) -> Iterator[Row]:
    for width, rows, target in ((20, 2000, 1.3), (32, 1000, 2), (128, 1000, 10)):
        make, net = (
            partial(Surface, width, rows, settings.device),
            f"2-{width}-{width}-1 net, {rows:,} rows",
        )
        ours, peer = (partial(_per_step, library, make) for library in ("ours", PEER))
        case = f"LevenbergMarquardt step, {net}"
        yield from race(
            case, ours, {PEER: peer}, settings.choose(21 if width < 100 else 5, 1), target
        )
        if not settings.quick:
            ours, peer = (partial(_to_loss, library, make, 1e-6) for library in ("ours", PEER))
            case = f"LevenbergMarquardt to a loss of 1e-6, {net}"
            yield from race(case, ours, {PEER: peer}, 3 if width < 100 else 1, warm_up=False)
