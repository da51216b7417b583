"""The line search as the methods call it.

1. Reduce the objective to a function φ(α) of the step along a path (`paths.py`).
2. Choose the first trial step, by the rule that `initial_step` names.
3. Run the search that `line_search_fn` names (`scalar.py`).
4. Remember the accepted step, from which the next search chooses its first.

A direction is *scaled* if it is in the units of x, as Newton's is, so that α = 1 is the natural
step. A gradient is not: the right step along it depends on the curvature, and has to be learnt.

These are the rules for the first trial step:

- "reset": `lr`. It is the default along a scaled direction.
- "last": the step that the last search accepted.
- "grow": a little more than that step. It is the default along any other direction.
- "interpolate": the step at which a quadratic would repeat the last search's decrease.

Along a scaled direction, no rule gives more than `lr`. Before any search has succeeded, the step is
`lr` along a scaled direction. Along any other, it moves x by a distance of `lr`·`first_length`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchsecond.linalg.rounding import EXACT_SEARCH_EPSILON_POWER
from torchsecond.linalg.vectors import binary_scale, largest, norm
from torchsecond.objective.objective import BudgetSpent, Objective
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search import scalar
from torchsecond.search.paths import Line, ProximalPath
from torchsecond.search.ray import Ray, Trial
from torchsecond.search.step import Memory, Step, first_length

# None is the fixed step. The others test for a decrease.
LINE_SEARCHES = (None, "armijo", "armijo_interpolation", "nonmonotone", "strong_wolfe", "exact")
INITIAL_STEPS = ("last", "reset", "interpolate", "grow")

# The factor of the "armijo" search, unless `shrink` is given.
_DEFAULT_SHRINK = 0.5
# Grippo, Lampariello and Lucidi (1986) measure the decrease from the highest of ten recent losses.
_NONMONOTONE_WINDOW = 10

# The factor on the last step under initial_step="grow". It doubles the step in about four searches,
# so with halving it costs about one extra trial in four.
_GROWTH = 1.2
# initial_step="interpolate" expects the last decrease again, which on a quadratic takes the step
# 2·decrease/|φ′(0)| (Nocedal and Wright, equation 3.60). The extra 1% lets a scaled direction get
# back to its step of 1.
_INTERPOLATION_FACTOR = 2.02
# That step is at most this multiple of the last. After a huge decrease, as at the foot of an
# exponential, it would otherwise leap onto any plateau that lies beyond the minimum.
_MAX_INTERPOLATED_GROWTH = 100.0

# On average, searches take fewer trials than this if the closure's gradient fits its loss. Trials
# beyond it are counted, and a large count has the closure examined.
_USUAL_TRIALS = 3
# Once a `step` on this closure has ended with SEARCH_FAILED, a search gives up after this many
# trials without a decrease. It is the default limit of the line search in torch's LBFGS.
_MAX_TRIALS_AFTER_FAULT = 25


class _LastSearches(StateView):
    """In `Memory.curvature`. Each field describes the last search that found a step.

    It holds three numbers: the factor on the direction, the decrease in the loss, and `lr` then.
    Steps along the two kinds of direction have different units, so they are remembered apart.
    """

    last_scaled: Sequence[float] | None = None
    """Along a scaled direction."""
    last_descent: Sequence[float] | None = None
    """Along any other."""


class _SearchesOnObjective(StateView):
    """In `Memory.of_objective`."""

    losses: Sequence[float] = ()
    """Those at the start of the latest nonmonotone searches."""
    interrupted_step: float | None = None
    """The step that the last search was about to try when `max_eval` ended it."""


class LineSearch:
    """The search that an optimizer's options describe.

    Args:
        options: `lr` and `line_search_fn`, and any of `c1`, `c2`, `shrink` and `initial_step`.
        c1, c2, initial_step: the method's own values, for where `options` has none.
    """

    def __init__(
        self,
        objective: Objective,
        options: Mapping[str, Any],
        memory: Memory,
        *,
        c1: float,
        c2: float,
        initial_step: str | None = None,
    ) -> None:
        self.objective = objective
        self.name: str | None = options["line_search_fn"]
        self.lr = float(options["lr"])
        self.c1: float = options.get("c1") or c1
        self.c2: float = options.get("c2") or c2
        self.shrink: float = options.get("shrink") or _DEFAULT_SHRINK
        self.initial_step: str | None = options.get("initial_step") or initial_step
        self._last = _LastSearches(memory.curvature)
        self._on_objective = _SearchesOnObjective(memory.of_objective)

    def along(
        self,
        start: Point,
        direction: Tensor,
        *,
        scaled: bool,
        first: float | None = None,
        active: Tensor | None = None,
    ) -> Step | None:
        """Search along a direction, or along its proximal path under an l1 penalty or bounds.

        Args:
            scaled: whether a step of 1 is natural, as along Newton's direction.
            first: the first trial step, with `lr` included, if the method knows a good one.
            active: a mask of the coordinates that may move. The direction must be zero elsewhere.

        Returns:
            The accepted step, or None if there is none.
        """
        unit = 1.0 if scaled else binary_scale(largest(direction))
        if self.objective.penalties.smooth:
            path = Line(self.objective, start, direction, unit)
        else:
            path = ProximalPath(self.objective, start, direction, unit, active)
        return self.follow(path, scaled=scaled, first=first)

    def follow(self, path: Line, *, scaled: bool, first: float | None = None) -> Step | None:
        """As `along`, on a path that the caller has made."""
        if not math.isfinite(path.slope):
            return None
        if path.slope >= 0 and self.name is not None:  # Only a fixed step may go uphill.
            return None

        if self._on_objective.interrupted_step is not None:
            step = self._on_objective.interrupted_step
            del self._on_objective.interrupted_step
        elif first is not None:
            step = first * path.unit
        else:
            step = self._first_step(path, scaled)
        if not step > 0:
            return None

        loss = path.start.loss
        max_trials = _MAX_TRIALS_AFTER_FAULT if self.objective.traits.has_shown_fault else math.inf
        ray = Ray(path, loss, path.slope, self.objective.noise(loss), max_trials=max_trials)
        accepted = self._search_within_budget(ray, step)
        if accepted is None:
            return None

        length = accepted.step / path.unit
        outcome = [length, -ray.change(accepted), self.lr]
        if scaled:
            self._last.last_scaled = outcome
        else:
            self._last.last_descent = outcome
        assert accepted.point is not None
        return Step(accepted.point, length)

    def _first_step(self, path: Line, scaled: bool) -> float:
        """The first trial, as a step α on the path, by the rules at the top of this module."""
        lr_step = self.lr * path.unit
        if self.name is None:
            return lr_step

        if scaled:
            rule = self.initial_step or "reset"
            last = self._last.last_scaled
            if last is None:
                return lr_step
        else:
            rule = self.initial_step or "grow"
            last = self._last.last_descent
            if last is None:
                return self.lr * first_length(self.objective, path.start) / norm(path.direction)
        if rule == "reset":
            return lr_step

        last_length, last_decrease, last_lr = last
        step = last_length * path.unit
        if rule == "grow":
            step *= _GROWTH
        elif rule == "interpolate" and last_decrease > 0:
            interpolated = _INTERPOLATION_FACTOR * last_decrease / -path.slope
            step = min(interpolated, _MAX_INTERPOLATED_GROWTH * step)
        step *= self.lr / last_lr  # A scheduler may have changed lr since.
        return min(step, self.lr) if scaled else step

    def _search_within_budget(self, ray: Ray, step: float) -> Trial | None:
        """Search. If the closure calls run out, settle for a sufficient decrease, or else raise.

        It also adds the trials beyond the usual number to the closure's `excess_trials`. A search
        with fewer trials lowers that count.
        """
        evaluations_before = self.objective.evaluations
        try:
            return self._search(ray, step)
        except BudgetSpent:
            if ray.meets_armijo(ray.lowest, self.c1):
                return ray.lowest
            # The next call goes on from here. Otherwise it would repeat the same failing trials.
            self._on_objective.interrupted_step = ray.latest_step
            raise
        finally:
            if self.name != "exact":  # The exact search takes many trials on any closure.
                trials = self.objective.evaluations - evaluations_before
                traits = self.objective.traits
                traits.excess_trials = max(traits.excess_trials + trials - _USUAL_TRIALS, 0)

    def _search(self, ray: Ray, step: float) -> Trial | None:
        """Run the search that `line_search_fn` names, with `step` as its first trial."""
        match self.name:
            case "armijo":
                return scalar.backtracking(ray, step, self.c1, self.shrink)
            case "armijo_interpolation":
                return scalar.backtracking(ray, step, self.c1, shrink=None)
            case "nonmonotone":
                return self._nonmonotone(ray, step)
            case "strong_wolfe":
                return scalar.strong_wolfe(ray, step, self.c1, self.c2)
            case "exact":
                tolerance = self.objective.epsilon**EXACT_SEARCH_EPSILON_POWER
                return scalar.exact(ray, step, self.c1, tolerance)
            case _:
                return scalar.fixed_step(ray, step)

    def _nonmonotone(self, ray: Ray, step: float) -> Trial | None:
        """Backtrack until the loss is sufficiently below the highest of the recent ones."""
        loss = ray.origin.value
        recent_losses = [*self._on_objective.losses, loss][-_NONMONOTONE_WINDOW:]
        allowance = max(recent_losses) - loss
        trial = scalar.backtracking(ray, step, self.c1, shrink=None, allowance=allowance)
        # Saved after the search, so that one which `max_eval` interrupts does not add a loss twice.
        self._on_objective.losses = recent_losses
        return trial
