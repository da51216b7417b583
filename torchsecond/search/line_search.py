"""Chooses the first trial step, runs the chosen search, and remembers what the next one needs."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, largest, norm
from torchsecond.objective.objective import BudgetSpent, Objective
from torchsecond.objective.point import Point
from torchsecond.search import scalar
from torchsecond.search.paths import Line, ProximalPath
from torchsecond.search.scalar import Ray, Trial
from torchsecond.search.step import Memory, Step, first_length

LINE_SEARCHES = (None, "armijo", "armijo_interpolation", "nonmonotone", "strong_wolfe", "exact")
INITIAL_STEPS = ("last", "reset", "interpolate", "grow")

# Grippo, Lampariello and Lucidi (1986) compare with the worst of ten losses.
_NONMONOTONE_WINDOW = 10
# With halving, this growth costs about one extra trial in four searches.
_GROWTH = 1.2
# Coming off an exponential wall, the last decrease would call for a leap onto any plateau beyond.
_MOST_GROWTH = 100.0
# On average, the searches on a sound closure take fewer trials than this.
_USUAL_TRIALS = 3
# On a closure that has shown a fault, a search gets as many trials as torch gives it.
_MAX_TRIALS_AFTER_FAULT = 25
# Steps along gradients and along Newton-like directions have different units, so each recalls its own kind.
_LAST = {False: "last_descent", True: "last_scaled"}


class LineSearch:
    """The search named by `line_search_fn`. The keywords are the method's defaults for those options."""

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
        self.memory = memory
        self.name = options["line_search_fn"]
        self.lr = float(options["lr"])
        self.c1 = options.get("c1") or c1
        self.c2 = options.get("c2") or c2
        self.shrink = options.get("shrink") or 0.5
        self.initial_step = options.get("initial_step") or initial_step

    def along(
        self,
        start: Point,
        direction: Tensor,
        *,
        scaled: bool,
        first: float | None = None,
        active: Tensor | None = None,
    ) -> Step | None:
        """Search along a direction, or along its proximal path if there is an l1 penalty or a box.

        Args:
            scaled: a step of 1 is natural, as for Newton's direction.
            first: the first trial step, if the method knows a good one.
            active: the only coordinates that may move.
        """
        unit = 1.0 if scaled else binary_scale(largest(direction))
        if self.objective.penalties.smooth:
            return self.follow(
                Line(self.objective, start, direction, unit), scaled=scaled, first=first
            )
        return self.follow(
            ProximalPath(self.objective, start, direction, unit, active), scaled=scaled, first=first
        )

    def follow(self, path: Line, *, scaled: bool, first: float | None = None) -> Step | None:
        """Search along any path."""
        if not (math.isfinite(path.slope) and (path.slope < 0 or self.name is None)):
            return None
        step = self._first_step(path, scaled) if first is None else first * path.unit
        step = self.memory.of_objective.pop("interrupted_step", step)
        max_trials = _MAX_TRIALS_AFTER_FAULT if self.objective.traits.has_shown_fault else math.inf
        ray = Ray(
            path,
            path.start.loss,
            path.slope,
            self.objective.noise(path.start.loss),
            max_trials=max_trials,
        )
        evaluations = self.objective.evaluations
        try:
            accepted = self._search(ray, step) if step > 0 else None
        except BudgetSpent:
            if not ray.decreases(accepted := ray.lowest, self.c1):
                # Otherwise a small max_eval would repeat the same failing trials for ever.
                self.memory.of_objective["interrupted_step"] = ray.latest_step
                raise
        finally:
            self._count_trials(self.objective.evaluations - evaluations)
        if accepted is None:
            return None
        length = accepted.step / path.unit
        self.memory.curvature[_LAST[scaled]] = [length, -ray.change(accepted), self.lr]
        return Step(accepted.point, length)

    def _count_trials(self, trials: int) -> None:
        if self.name != "exact":
            traits = self.objective.traits
            traits.excess_trials = max(traits.excess_trials + trials - _USUAL_TRIALS, 0)

    def _first_step(self, path: Line, scaled: bool) -> float:
        last = self.memory.curvature.get(_LAST[scaled])
        rule = self.initial_step or ("reset" if scaled else "grow")
        if self.name is not None and last is None and not scaled:
            return self.lr * first_length(self.objective, path.start) / norm(path.direction)
        if self.name is None or last is None or rule == "reset":
            return self.lr * path.unit
        length, decrease, lr = last
        step = length * path.unit * (_GROWTH if rule == "grow" else 1)
        if rule == "interpolate" and decrease > 0:
            # Nocedal and Wright (3.60); the 1.01 lets a scaled direction regain its unit step.
            step = min(2.02 * decrease / -path.slope, _MOST_GROWTH * step)
        step *= self.lr / lr
        return min(step, self.lr) if scaled else step

    def _search(self, ray: Ray, step: float) -> Trial | None:
        match self.name:
            case "armijo":
                return scalar.backtracking(ray, step, self.c1, self.shrink)
            case "armijo_interpolation":
                return scalar.backtracking(ray, step, self.c1, None)
            case "nonmonotone":
                recent = [*self.memory.of_objective.get("losses", []), ray.origin.value][
                    -_NONMONOTONE_WINDOW:
                ]
                trial = scalar.backtracking(
                    ray, step, self.c1, None, max(recent) - ray.origin.value
                )
                self.memory.of_objective["losses"] = recent
                return trial
            case "strong_wolfe":
                return scalar.strong_wolfe(ray, step, self.c1, self.c2)
            case "exact":
                return scalar.exact(ray, step, self.c1, math.sqrt(self.objective.epsilon))
        return scalar.fixed_step(ray, step)
