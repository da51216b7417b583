"""Coordinate and block coordinate descent."""

import math
import random
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsecond.core.loop import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import COMMON_RULES, CommonOptions, Params, Rule, at_least, one_of
from torchsecond.curvature.dense_updates import mean_curvature
from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import BudgetSpent
from torchsecond.objective.point import Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.step import Step, first_length


class CoordinateDescent(Optimizer):
    """Gradient steps on one block at a time; with `l1` or bounds, proximal steps.

    An iteration is a sweep of as many updates as there are blocks, each a closure call or more.

    Args:
        params: parameters or parameter groups.
        lr: a factor on each step 1/Lⱼ.
        order: "cyclic", or "random" for a new permutation in each sweep.
        block_size: consecutive entries per block, or "parameter" for one block per tensor.
        lipschitz: Lⱼ, one number or one per block. If None, each Lⱼ is measured along the block's last
            step and checked by backtracking.
        seed: of the random order.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.CoordinateDescent([w])
        >>> optimizer.minimize(lambda: (w.exp() - torch.tensor([2.0, 3.0])).square().sum()).converged
        True
    """

    _rules = COMMON_RULES | {
        "order": one_of("cyclic", "random"),
        "block_size": Rule(
            lambda size: size == "parameter" or at_least(1).holds(size),
            '"parameter" or an integer >= 1',
        ),
        "lipschitz": Rule(
            lambda values: all(0 < value < math.inf for value in _listed(values)), "positive"
        ).or_none(),
        "seed": at_least(0),
    }
    _penalties = ("l1", "lower", "upper")

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        order: str = "cyclic",
        block_size: int | str = 1,
        lipschitz: float | Sequence[float] | Tensor | None = None,
        seed: int = 0,
        **options: Unpack[CommonOptions],
    ) -> None:
        constants = None if lipschitz is None else _listed(lipschitz)
        own = {
            "lr": lr,
            "order": order,
            "block_size": block_size,
            "lipschitz": constants,
            "seed": seed,
        }
        super().__init__(params, own, options)

    def _advance(self, run: Run, point: Point) -> Step | None:
        blocks = _blocks(run)
        cursor = run.memory.of_optimizer.setdefault("cursor", 0)
        sweep, done = divmod(cursor, len(blocks))
        order = list(range(len(blocks)))
        if run.options["order"] == "random":
            random.Random(f"{run.options['seed']} {sweep}").shuffle(order)
        current = point
        try:
            for index in order[done:]:
                current = _update_block(run, current, index, blocks)
                cursor += 1
        except BudgetSpent:
            # The part of the sweep that is done is kept, and the next call takes up the rest.
            if current is point:
                run.memory.of_optimizer["cursor"] = cursor
                raise
        run.memory.of_optimizer["cursor"] = cursor
        if current is point:
            return self._advance(run, point) if done else None
        return Step(current, norm(current.x - point.x))


def _listed(constants: Any) -> list[float]:
    """The Lipschitz constants, however they are given; an empty list for None."""
    if constants is None:
        return []
    return (
        np.ravel(constants.tolist() if isinstance(constants, Tensor) else constants)
        .astype(float)
        .tolist()
    )


def _blocks(run: Run) -> list[slice]:
    parameters, size, constants = (
        run.objective.parameters,
        run.options["block_size"],
        _listed(run.options["lipschitz"]),
    )
    edges = (
        parameters.offsets
        if size == "parameter"
        else [*range(0, parameters.size, size), parameters.size]
    )
    if constants and len(constants) not in (1, len(edges) - 1):
        raise ValueError(
            f"lipschitz has {len(constants)} entries for {len(edges) - 1} blocks. Give one each."
        )
    return [slice(*ends) for ends in pairwise(edges)]


def _update_block(run: Run, point: Point, index: int, blocks: list[slice]) -> Point:
    block, given, lr = blocks[index], _listed(run.options["lipschitz"]), float(run.options["lr"])
    if not (steepness := norm(point.subgradient[block])):
        return point
    active = torch.zeros_like(point.x, dtype=torch.bool)
    active[block] = True
    steps = run.memory.curvature.setdefault("steps", {})
    first = (
        1 / given[index % len(given)]
        if given
        else steps.get(index, first_length(run.objective, point) / steepness)
    )
    options = {"lr": lr, "line_search_fn": None if given else "armijo_interpolation"}
    search = LineSearch(run.objective, options, run.memory, c1=0.1, c2=0.9)
    step = search.along(
        point, -point.gradient * active, scaled=False, first=lr * first, active=active
    )
    if step is None:
        return point
    if not given:
        curvature = mean_curvature(
            (step.point.x - point.x)[block], (step.point.gradient - point.gradient)[block]
        )
        steps[index] = 1 / curvature if curvature > 0 else 2 * step.length / lr
    return step.point
