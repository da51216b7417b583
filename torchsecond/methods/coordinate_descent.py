"""Coordinate and block coordinate descent.

x is cut into blocks of consecutive entries. An update moves one block j by −lr·gⱼ/Lⱼ, where Lⱼ
bounds the curvature within it; under an l1 penalty or bounds, it takes the proximal form of that
step. An iteration is a *sweep*, which updates every block once.

If the user gives the Lⱼ, those steps are taken as they are. Otherwise Lⱼ is the curvature that the
block's last move met, and a backtracking search checks the step.
"""

import math
import random
from collections.abc import Sequence
from itertools import pairwise
from typing import Never

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchsecond.core.method import Run
from torchsecond.core.optimizer import Optimizer
from torchsecond.core.options import COMMON_RULES, Params, PerEntry, Rule, at_least, one_of
from torchsecond.curvature.dense_updates import mean_curvature
from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import BudgetSpent
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.line_search import LineSearch
from torchsecond.search.step import Step, first_length

Lipschitz = float | Sequence[float] | Tensor | None

# Armijo's constant. On a quadratic it accepts up to 1.8 times the best step. The usual 1e-4 would
# accept almost twice the best, which gains next to nothing.
_SUFFICIENT_DECREASE = 0.1
# Without positive curvature along a block's step, a longer one would have gained more. The next is
# then this multiple of it.
_GROWTH_WITHOUT_CURVATURE = 2


class _Position(StateView):
    """In `Memory.of_optimizer`."""

    cursor: int = 0
    """How many block updates have been made, in all sweeps together."""


class _BlockSteps(StateView):
    """In `Memory.curvature`."""

    steps: dict[int, float] | None = None
    """The measured 1/Lⱼ of each block that has moved, by its index."""


def _lipschitz_list(constants: Lipschitz) -> list[float]:
    """The Lipschitz constants as a flat list, however they are given. It is empty for None."""
    if constants is None:
        return []
    numbers = constants.tolist() if isinstance(constants, Tensor) else constants
    return np.ravel(numbers).astype(float).tolist()


def _are_positive(constants: Lipschitz) -> bool:
    return all(0 < constant < math.inf for constant in _lipschitz_list(constants))


def _is_block_size(size: object) -> bool:
    return size == "parameter" or at_least(1).holds(size)


class CoordinateDescent(Optimizer):
    """Gradient steps on one block at a time; with `l1` or bounds, proximal steps.

    An iteration is a sweep of as many updates as there are blocks, each a closure call or more.

    Args:
        params: parameters or parameter groups.
        lr: a factor on each step 1/Lⱼ.
        order: "cyclic", or "random" for a new permutation in each sweep.
        block_size: consecutive entries per block, or "parameter" for one block per tensor.
        lipschitz: Lⱼ, one number or one per block. If None, each Lⱼ is measured along the block's
            last step and checked by backtracking.
        seed: of the random order. The cyclic order does not use it.
        max_iter, max_eval, tolerance_grad, tolerance_change, weight_decay, l1, lower, upper,
            process_group: see "Options of every optimizer" in docs/reference.md.
        **unsupported: any other option is a ValueError, which says what can be used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = ts.CoordinateDescent([w])
        >>> y = torch.tensor([2.0, 3.0])
        >>> optimizer.minimize(lambda: (w.exp() - y).square().sum()).converged
        True
    """

    _rules = COMMON_RULES | {
        "order": one_of("cyclic", "random"),
        "block_size": Rule(_is_block_size, '"parameter" or an integer >= 1'),
        "lipschitz": Rule(_are_positive, "positive").or_none(),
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
        lipschitz: Lipschitz = None,
        seed: int = 0,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: PerEntry = 0.0,
        l1: PerEntry = 0.0,
        lower: PerEntry = None,
        upper: PerEntry = None,
        process_group: ProcessGroup | None = None,
        **unsupported: Never,
    ) -> None:
        if lipschitz is not None:
            lipschitz = _lipschitz_list(lipschitz)
        options = {
            "lr": lr,
            "order": order,
            "block_size": block_size,
            "lipschitz": lipschitz,
            "seed": seed,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "weight_decay": weight_decay,
            "l1": l1,
            "lower": lower,
            "upper": upper,
            "process_group": process_group,
        }
        super().__init__(params, options, unsupported)

    def _advance(self, run: Run, point: Point) -> Step | None:
        """Make one sweep, or finish the one that `max_eval` interrupted."""
        blocks = _blocks(run)
        constants = _given_constants(run, len(blocks))
        position = _Position(run.memory.of_optimizer)
        cursor = position.cursor
        sweep, updates_done = divmod(cursor, len(blocks))
        order = list(range(len(blocks)))
        if run.options["order"] == "random":
            # Seeded by the sweep's number, so that an interrupted sweep resumes in the same order.
            random.Random(f"{run.options['seed']} {sweep}").shuffle(order)

        current = point
        try:
            for index in order[updates_done:]:
                current = _update_block(run, current, index, blocks[index], constants[index])
                cursor += 1
        except BudgetSpent:
            # If part of the sweep has moved x, that part counts as this iteration's step.
            if current is point:
                position.cursor = cursor
                raise
        position.cursor = cursor

        if current is not point:
            return Step(current, norm(current.x - point.x))
        if updates_done > 0:  # Only a whole sweep without a move shows that there is no step.
            return self._advance(run, point)
        return None


def _blocks(run: Run) -> list[slice]:
    """Each block's entries in the flat vector."""
    parameters = run.objective.parameters
    block_size = run.options["block_size"]
    if block_size == "parameter":
        edges = parameters.offsets
    else:
        edges = [*range(0, parameters.size, block_size), parameters.size]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _given_constants(run: Run, block_count: int) -> Sequence[float | None]:
    """For each block the user's Lⱼ, or None if it is to be measured."""
    constants = _lipschitz_list(run.options["lipschitz"])
    if not constants:
        return [None] * block_count
    if len(constants) == 1:
        return constants * block_count
    if len(constants) != block_count:
        raise ValueError(
            f"lipschitz has {len(constants)} entries for {block_count} blocks. Give one each."
        )
    return constants


def _update_block(
    run: Run, point: Point, index: int, block: slice, lipschitz: float | None
) -> Point:
    """The point after an update of the block with this index; `point` itself if it cannot move."""
    gradient_norm = norm(point.subgradient[block])
    if gradient_norm == 0:
        return point
    state = _BlockSteps(run.memory.curvature)
    if state.steps is None:
        state.steps = {}

    if lipschitz is not None:
        line_search_fn = None
        step_size = 1 / lipschitz
    else:
        line_search_fn = "armijo_interpolation"
        # A block that has not moved yet first tries a move of `first_length`.
        step_size = state.steps.get(index, first_length(run.objective, point) / gradient_norm)

    lr = float(run.options["lr"])
    options = {"lr": lr, "line_search_fn": line_search_fn}
    # Neither search tests the curvature condition, so c2 is not used.
    search = LineSearch(run.objective, options, run.memory, c1=_SUFFICIENT_DECREASE, c2=0.9)
    active = torch.zeros_like(point.x, dtype=torch.bool)
    active[block] = True
    direction = -point.gradient * active
    step = search.along(point, direction, scaled=False, first=lr * step_size, active=active)
    if step is None:
        return point

    if lipschitz is None:
        move = (step.point.x - point.x)[block]
        change = (step.point.gradient - point.gradient)[block]
        curvature = mean_curvature(move, change)
        if curvature > 0:
            state.steps[index] = 1 / curvature
        else:
            state.steps[index] = _GROWTH_WITHOUT_CURVATURE * step.length / lr
    return step.point
