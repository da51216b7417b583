"""One iteration of limited-memory BFGS (Nocedal and Wright, section 7.2).

The latest *pairs* of a move s and its change in gradient y are the rows of S and Y. They define a
matrix B that approximates the Hessian, and its inverse H; see `curvature/limited_memory.py`. An
iteration takes one of four kinds of step, and then adds a pair:

- without any pairs yet, a search along −g;
- without bounds or l1, a search along −Hg;
- with either, a search towards the minimum of gᵀs + sᵀBs/2 within a box, as in L-BFGS-B. For l1 the
  box is the orthant in which the penalty is linear;
- if the closure cannot be evaluated again in this call, the fixed step −lr·Hg, unchecked.

H stays positive definite only if sᵀy > 0, which the Wolfe search ensures. A pair that fails this is
skipped. Powell's (1978) damping instead blends y with Bs until sᵀy is large enough.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsecond.core.method import Outcome, Run, UncheckedStep
from torchsecond.core.stopping import messages
from torchsecond.curvature.box_model import BoxModel
from torchsecond.curvature.limited_memory import LimitedMemory, powell_weight
from torchsecond.linalg.vectors import read
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import BoxedPath, Line
from torchsecond.search.step import Step

# The default number of pairs, which is torch's.
_HISTORY_SIZE = 100
# The default with bounds or l1. It is less, as the cost of that step grows with its square.
_BOXED_HISTORY_SIZE = 20


class _ProjectedGradient(StateView):
    """In `Memory.of_objective`."""

    projection: Tensor | None = None
    """Sg, (pairs,), at the point where the last step ended, if that step computed it."""

    def take(self) -> Tensor | None:
        """Return Sg and forget it, as the coming step will outdate it."""
        projection = self.projection
        if projection is not None:
            del self.projection
        return projection


class _UncheckedSteps(StateView):
    """In `Memory.curvature`."""

    unchecked_start: Sequence[Tensor] | None = None
    """x and g before the last unchecked step, whose pair the next call completes."""


def lbfgs_step(run: Run, point: Point, search: LineSearch) -> Outcome:
    """Take the kind of step that applies, and add its pair to the history."""
    objective = run.objective
    is_smooth = objective.penalties.smooth
    capacity = run.options["history_size"]
    if capacity is None:
        capacity = _HISTORY_SIZE if is_smooth else _BOXED_HISTORY_SIZE
    pairs = LimitedMemory(run.memory.curvature, capacity)

    if is_smooth and search.name is None:
        # A `max_eval` given to `minimize` overrides the option, so both are tested.
        has_one_evaluation = run.options["max_eval"] == 1 and objective.max_eval == 1
        if objective.has_ready_gradient or has_one_evaluation:
            return _unchecked_step(run, point, pairs)
    if len(pairs) == 0:
        return _gradient_step(run, point, pairs, search)
    if is_smooth:
        return _unconstrained_step(run, point, pairs, search)
    return _boxed_step(run, point, pairs, search)


def _gradient_step(run: Run, point: Point, pairs: LimitedMemory, search: LineSearch) -> Step | None:
    """Search along −g, for the first pair."""
    first = _fixed_gradient_step(run, point) if search.name is None else None
    step = search.along(point, -point.gradient, scaled=False, first=first)
    if step is not None:
        _add_pair(pairs, point, step.point, step.point.gradient - point.gradient)
    return step


def _unconstrained_step(
    run: Run, point: Point, pairs: LimitedMemory, search: LineSearch
) -> Step | None:
    """Search along −Hg.

    On a large problem, the time goes into passes over S and Y. The direction needs Sg, and the new
    pair needs Sy = Sg₊ − Sg. So Sg₊ is computed once, and serves the next direction too.
    """
    cache = _ProjectedGradient(run.memory.of_objective)
    start_projection = cache.take()
    if start_projection is None:
        start_projection = pairs.project(point.gradient)

    line = Line(run.objective, point, pairs.solve(point.gradient, start_projection, sign=-1))
    step = search.follow(line, scaled=True)
    if step is None:
        return None
    start_slope = line.slope
    del line  # This frees the direction, which would add one vector to the peak memory.

    end = step.point
    change = end.gradient - point.gradient
    end_projection = pairs.project(end.gradient)
    change_projection = end_projection - start_projection
    if _uses_powell_damping(run):
        # The move is s = αd with Bd = −g, so Bs = −αg. The weight needs only the ratio of sᵀy to
        # sᵀBs, and both over α follow from the slopes along d.
        (end_slope,) = end.measured  # `Line` measures g₊ᵀd at each trial.
        weight = powell_weight(end_slope - start_slope, -step.length * start_slope)
        if weight < 1:
            change = torch.lerp(-step.length * point.gradient, change, weight)
            change_projection = torch.lerp(
                -step.length * start_projection, change_projection, weight
            )

    slot = _add_pair(pairs, point, end, change, change_projection)
    if slot is not None:
        # The new s was not in S when Sg₊ was computed, so its entry is added or replaced.
        end_projection.resize_(len(pairs))
        torch.dot(pairs.S[slot], end.gradient, out=end_projection[slot])
    cache.projection = end_projection
    return step


def _boxed_step(run: Run, point: Point, pairs: LimitedMemory, search: LineSearch) -> Step | None:
    """Search towards the model's minimum within the bounds and the downhill orthant."""
    _ProjectedGradient(run.memory.of_objective).take()  # This step does not keep Sg up to date.
    box, gradient = run.objective.penalties.orthant(point.x, point.gradient, point.subgradient)
    model = BoxModel(pairs, gradient)
    direction = model.step(box.lower - point.x, box.upper - point.x)
    step = search.follow(BoxedPath(run.objective, point, direction, box), scaled=True)
    if step is None:
        return None

    move = step.point.x - point.x
    change = step.point.gradient - point.gradient
    if _uses_powell_damping(run):
        modelled_change = model.product(move)
        curvature, modelled_curvature = read(move @ change, move @ modelled_change)
        change = torch.lerp(modelled_change, change, powell_weight(curvature, modelled_curvature))
    # The gradient of a coordinate that has not moved says nothing of the free ones' curvature.
    has_moved = move != 0
    _add_pair(pairs, point, step.point, change * has_moved)
    return step


def _unchecked_step(run: Run, point: Point, pairs: LimitedMemory) -> Outcome:
    """torch's fixed step, for a closure that gives one gradient a call.

    The gradient at the step's end is not known until the next call, so that call adds the pair.
    """
    state = _UncheckedSteps(run.memory.curvature)
    if state.unchecked_start is not None:
        last_x, last_gradient = state.unchecked_start
        del state.unchecked_start
        pairs.update(point.x - last_x, point.gradient - last_gradient, point.grad_norm)

    if len(pairs) > 0:
        move = pairs.solve(point.gradient, sign=-run.options["lr"])
    else:
        move = -_fixed_gradient_step(run, point) * point.gradient
    end = point.x + move
    if not end.isfinite().all():
        return messages.overflowing_step(point)
    state.unchecked_start = [point.x, point.gradient]
    return UncheckedStep(end)


def _fixed_gradient_step(run: Run, point: Point) -> float:
    """torch's factor on −g while there are no pairs: lr·min(1, 1/‖g‖₁)."""
    return run.options["lr"] * min(1.0, 1 / float(point.subgradient.abs().sum()))


def _uses_powell_damping(run: Run) -> bool:
    """By default the Wolfe search needs none, and fixed steps skip poor pairs as torch's do."""
    damping = run.options["damping"]
    if damping is not None:
        return damping
    return run.options["line_search_fn"] not in (None, "strong_wolfe")


def _add_pair(
    pairs: LimitedMemory,
    start: Point,
    end: Point,
    change: Tensor,
    change_projection: Tensor | None = None,
) -> int | None:
    """Add the pair of a step. Returns its slot (its row in S), or None if it was skipped.

    Args:
        change: y, which may be overwritten.
        change_projection: Sy, if it is known.
    """
    gradient_size = max(start.grad_norm, end.grad_norm)
    return pairs.update(end.x - start.x, change, gradient_size, change_projection)
