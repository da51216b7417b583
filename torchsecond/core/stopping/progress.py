"""Notices that progress has ended. It judges nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.result import Status, Stop
from torchsecond.core.stopping import messages
from torchsecond.linalg.vectors import largest
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The closure calls without a lower loss that end a run: this many, and this share of those before.
_PATIENCE, _PATIENT_SHARE = 3, 0.1
# The same without a lower gradient, where the loss is no guide or the user asks for more than it shows.
_GRADIENT_PATIENCE, _GRADIENT_SHARE = 30, 0.25
# One failed search earns a restart. This many without progress between them end the run.
_MAX_FAILURES = 3
# Two evaluations count as one if they agree to this many times the machine epsilon.
_ROUNDING_IN_EPSILONS = 64
# At a minimum the gradient is all rounding, and another order of the sums changes its size by up to this factor.
_MOST_GRADIENT_GROWTH_BY_ROUNDING = 10


class Change(Enum):
    """Of the objective, between two calls."""

    NONE = auto()
    REORDERED = auto()
    """Its loss is the same, and its gradient differs as that of the same rows in another order would."""
    NEW = auto()


@dataclass
class Progress:
    """A run on one objective. It is saved between calls, so that many short steps stop as one long one would."""

    first_loss: float = math.nan
    first_change: float = 0.0
    reach: float = 1.0
    origin: Tensor | None = None
    """The size of each coordinate at the start."""
    calls: int = 0
    level: float = math.nan
    """The loss when it last fell by more than rounding."""
    loss_moved_at: int = 0
    best_grad: float = math.inf
    gradient_fell_at: int = 0
    is_creeping: bool = False
    """Whether the loss's last change was nothing beside its whole fall, as on the endless way to a loss of zero."""
    failures: int = 0
    rescues: int = 0
    """The verdicts that found a better point."""
    noise: float = 0.0
    latest: list[float] | None = None
    """The loss, gradient norm and largest parameter at the last point, by which it is known again."""
    settings: str = ""
    has_ended: bool = False
    stop: list[str] | None = None
    confirmed: bool = False
    """Whether `stop` stands even against negative curvature."""
    too_small_budget: float = math.inf
    """The `max_eval` that left no room for a verdict, if that is why the run stopped."""

    def take_up(self, objective: Objective, point: Point, options: Mapping[str, Any]) -> Change:
        """Carry on at `point`, and say what has happened to the objective since the last call."""
        settings = repr([options[name] for name in ("lr", "tolerance_grad", "tolerance_change")])
        # After a remedy for divergence, the loss must be compared with its present value, and not with the first.
        starts_again = (
            settings != self.settings
            and self.stop is not None
            and self.stop[0] == Status.DIVERGED.value
        )
        if not starts_again and self._is_latest(objective, point):
            change = Change.NONE
        elif not starts_again and self._is_reordered(point):
            change = Change.REORDERED
            # The last verdict may not hold any longer, but it is time for one.
            has_ended = self.has_ended or self.stop is not None
            self._arrive(point)
            self.has_ended = has_ended
            self.rescues = 0
        else:
            change = Change.NEW
            objective.traits.is_outdated = self.latest is not None
            # Only its order of magnitude matters, so it need not take a float64 vector.
            origin = point.x.abs().clamp_max_(torch.finfo(torch.float32).max).float()
            vars(self).update(
                vars(Progress(point.loss, 0.0, max(point.x_norm, 1), origin, level=point.loss))
            )
        if change is Change.NEW or settings != self.settings:
            self._arrive(point)
            self.settings, self.failures, self.rescues, self.gradient_fell_at = (
                settings,
                0,
                0,
                self.calls,
            )
        if (objective.max_eval or math.inf) > self.too_small_budget:
            self.stop = None
            self.too_small_budget = math.inf
        objective.measured_noise = self.noise
        return change

    def _is_reordered(self, point: Point) -> bool:
        if self.latest is None:
            return False
        loss, grad_norm, x_norm = self.latest
        rounding = _ROUNDING_IN_EPSILONS * torch.finfo(point.x.dtype).eps
        is_same_point = x_norm == point.x_norm and math.isclose(loss, point.loss, rel_tol=rounding)
        return is_same_point and point.grad_norm <= _MOST_GRADIENT_GROWTH_BY_ROUNDING * grad_norm

    def _is_latest(self, objective: Objective, point: Point) -> bool:
        if self.latest is None:
            return False
        rounding, traits = _ROUNDING_IN_EPSILONS * torch.finfo(point.x.dtype).eps, objective.traits
        same = [math.isclose(*pair, rel_tol=rounding) for pair in zip(self.latest, _marks(point))]
        span = abs(point.loss) + abs(self.first_loss - point.loss)
        if all(same) or not (same[2] and abs(point.loss - self.latest[0]) <= rounding * span):
            return all(same)
        # Sums in a varying order, as on a GPU, change a gradient that is all rounding out of recognition.
        if (
            traits.is_repeatable is None
            and objective.can_afford(2)
            and not objective.has_ready_gradient
        ):
            repeated = objective.again(point)
            traits.is_repeatable = repeated.loss == point.loss and torch.equal(
                repeated.gradient, point.gradient
            )
        return traits.is_repeatable is False

    def _arrive(self, point: Point) -> None:
        self.latest, self.stop, self.confirmed, self.has_ended = _marks(point), None, False, False

    def observe(
        self, objective: Objective, before: Point, after: Point, options: Mapping[str, Any]
    ) -> None:
        """Note an accepted step. Never calls the closure."""
        was_rescue, change, epsilon = (
            self.has_ended,
            abs(after.loss - before.loss),
            objective.precision,
        )
        self._arrive(after)
        self.first_change = self.first_change or change
        if fell := after.loss < self.level - objective.noise(self.level) / 2:
            self.level, self.loss_moved_at, self.failures = after.loss, self.calls, 0
        if fell or after.grad_norm < self.best_grad:
            self.best_grad, self.gradient_fell_at = min(after.grad_norm, self.best_grad), self.calls
        self.is_creeping = change <= max(
            objective.noise(before.loss), epsilon * (self.first_loss - after.loss)
        )
        if not self.is_creeping:
            self.loss_moved_at = self.gradient_fell_at = (
                self.calls
            )  # A method that may go uphill is still on its way.
        else:
            move = largest((after.x - before.x) / self.scale(after, epsilon))
            is_still = move <= 4 * epsilon and not objective.has_sixteen_bits
            is_idle = change <= objective.noise(before.loss) or after.loss >= self.level
            self.has_ended = (
                is_still
                or (was_rescue and not fell)
                or (is_idle and self.patience(objective, options) <= 0)
            )
        if (tolerance := options["tolerance_change"] or 0) > 0:
            # The change in the largest parameter is already known, and usually rules this test out.
            near = abs(after.x_norm - before.x_norm) < tolerance
            size, what = min(
                (change, "loss"), (largest(after.x - before.x) if near else math.inf, "parameters")
            )
            if size < tolerance:
                self.conclude(messages.within_change(what, size, tolerance, after), confirmed=False)

    def patience(self, objective: Objective, options: Mapping[str, Any]) -> float:
        """How many more calls may leave the loss where it is."""
        is_drowned = self.first_loss - self.level <= math.sqrt(objective.epsilon) * abs(self.level)
        if is_drowned or objective.has_sixteen_bits or options["tolerance_grad"] is not None:
            return _GRADIENT_PATIENCE + (1 + _GRADIENT_SHARE) * self.gradient_fell_at - self.calls
        return _PATIENCE + (1 + _PATIENT_SHARE) * self.loss_moved_at - self.calls

    def may_restart(self, has_restarted: bool) -> bool:
        """Note a search that found no step. Returns whether the method should start afresh."""
        self.failures += 1
        self.has_ended = has_restarted or self.failures >= _MAX_FAILURES or self.is_creeping
        return not self.has_ended

    def most_noise(self, objective: Objective, point: Point) -> float:
        """The largest error in the loss that could still be put down to rounding."""
        return math.sqrt(objective.epsilon) * (abs(point.loss) + abs(self.first_loss - point.loss))

    def scale(self, point: Point, epsilon: float) -> Tensor:
        """The size of each coordinate. Where it began lends one to a coordinate that tends to zero."""
        scale = point.x.abs().add_(
            0 if self.origin is None else self.origin, alpha=math.sqrt(epsilon)
        )
        return scale.masked_fill_(scale == 0, max(point.x_norm, 1))

    def conclude(self, stop: Stop, confirmed: bool = True) -> None:
        self.stop, self.confirmed = [stop.status.value, stop.message], confirmed

    @property
    def verdict(self) -> Stop | None:
        return None if self.stop is None else Stop(Status(self.stop[0]), self.stop[1])


def _marks(point: Point) -> list[float]:
    return [point.loss, point.grad_norm, point.x_norm]
