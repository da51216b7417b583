"""Notices when a run has stopped making progress. Whether it has converged is for `verdict.py`.

The loop calls `resume` once at the start of each `step` or `minimize`. It then reports each
accepted step to `note_step`, and each search that found none to `note_failed_search`. Once these
have set `has_ended`, the loop runs the convergence test, and keeps its verdict with `conclude`.

The rule uses three terms:

- A step is *creeping* if it changes the loss by no more than rounding error, or by at most ε times
  the run's whole decrease. The second test serves a loss that tends to zero, as its rounding error
  then tends to zero too.
- The loss *falls* when it is lower than after its last fall, by more than half of its rounding
  error. So several creeping steps can add up to one fall.
- The *patience* is the number of closure calls that may still go by. It is renewed by a fall, and
  by any step that is not creeping. It grows with the length of the run, as a slow method needs many
  calls for a visible gain: renewed at call 200, it lasts until call 200 + 3 + 0.1 × 200 = 223.

Progress has ended in any of these cases:

1. A creeping step moves no parameter by more than rounding error, except in 16 bits.
2. A creeping step came from the convergence test, and the loss did not fall.
3. The patience is spent, and the last step did not reach a new low by more than rounding error.
   The loop also applies the patience within a search.
4. A search fails, and restarting the method has not helped or is not worth trying.

ε is the machine epsilon. The tests for a creeping step and for case 1 use `Objective.precision`,
which is ε but at most float32's. The norms of x and of the gradient are their largest absolute
entries.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsecond.core.options import PlainOptions
from torchsecond.core.result import Status, Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.objective_change import Change, detect_change, fingerprint
from torchsecond.linalg.rounding import NEGLIGIBLE_MOVE_ROUNDINGS
from torchsecond.linalg.vectors import largest
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The renewed patience is this many closure calls, plus this share of all the calls until then.
# More wastes calls at a minimum. Less sends a slow method to the convergence test too early.
_LOSS_PATIENCE_CALLS = 3
_LOSS_PATIENCE_SHARE = 0.1
# The same where the gradient norm measures progress (see `Progress.patience`). It does not fall at
# every step, so it needs more patience than the loss.
_GRADIENT_PATIENCE_CALLS = 30
_GRADIENT_PATIENCE_SHARE = 0.25
# A failed search restarts the method. This many, with no fall of the loss between them, end the
# progress. Otherwise failures could alternate with useless steps for ever.
_MAX_FAILED_SEARCHES = 3

# A change to any of these options cancels the verdict.
_STOPPING_OPTIONS = ("lr", "tolerance_grad", "tolerance_change")


@dataclass
class Progress:
    """The record of a run on one objective.

    It is saved between calls, so that many short steps stop where one long one would. The names of
    its fields are keys in checkpoints, and their values must be plain containers or tensors.
    """

    # The start of the run.
    first_loss: float = math.nan
    first_change: float = 0.0
    """The size of the first nonzero change in the loss: a scale for the test for divergence."""
    reach: float = 1.0
    """max(largest |x| at the start, 1): the scale for x in the tests for an unbounded loss."""
    origin: Tensor | None = None
    """(n,). |x| at the start, from which `scale` takes the coordinates' sizes."""

    # The progress so far.
    calls: int = 0
    """The closure calls on trials, the convergence test's included. The loop counts them."""
    products: int = 0
    """The method's products with a Hessian or Gauss-Newton matrix. The loop counts them too."""
    level: float = math.nan
    """The loss just after it last fell. At first it is `first_loss`."""
    loss_moved_at: int = 0
    """The value of `calls` at the last fall of the loss, or the last step that did not creep."""
    best_grad: float = math.inf
    """The smallest gradient norm after any step."""
    gradient_fell_at: int = 0
    """As `loss_moved_at`, but a lower `best_grad` or a new stopping option also sets it."""
    is_creeping: bool = False
    """Whether the last step was creeping. If the loss tends to zero, all late steps are."""
    failures: int = 0
    """The failed searches since the loss last fell."""
    rescues: int = 0
    """How often the convergence test has found a better point, from which the run went on."""
    noise: float = 0.0
    """The error in the loss, as the convergence test measured it. Zero until then."""

    # How a later call recognises this run.
    latest: list[float] | None = None
    """The `fingerprint` of the current point."""
    settings: str = ""
    """The values of the options on which a verdict depends, as text."""

    # The conclusions about the current point.
    has_ended: bool = False
    """Whether progress has ended, so that the convergence test is due."""
    stop: list[str] | None = None
    """The verdict, as the status's value and the message."""
    confirmed: bool = False
    """Whether the verdict is final. If not, the method may still look for negative curvature."""
    too_small_budget: float = math.inf
    """The `max_eval` that left no room for the convergence test, if that stopped the run."""

    def resume(self, objective: Objective, point: Point, options: PlainOptions) -> Change:
        """Continue the run at a call's first point, or begin a new run if the objective is new.

        This may call the closure once. What is kept depends on what differs from the last call:

        - The objective: nothing is kept.
        - A stopping option: the verdict is dropped, and the method goes on. Only the gradient's
          patience is renewed, for a tighter `tolerance_grad`. A step that helps renews the loss's.
        - Only the order of the objective's sums, as when the data are shuffled: a verdict is
          dropped, and the test runs again.
        - `max_eval`: if it is now higher, a verdict that it was too small is dropped.

        Returns:
            How the objective differs from that of the last call.
        """
        settings = repr([options.as_given(name) for name in _STOPPING_OPTIONS])
        has_new_settings = settings != self.settings
        has_diverged = self.stop is not None and self.stop[0] == Status.DIVERGED.value
        if has_diverged and has_new_settings:
            # The user has tried a remedy, such as a lower `lr`. That needs a new run, or the
            # present loss would again count as diverged from the old `first_loss`.
            change = Change.NEW
        else:
            change = detect_change(objective, point, self.latest, self.first_loss)

        if change is Change.NEW:
            # The traits were learnt from an earlier objective, unless this is the first.
            objective.traits.is_outdated = self.latest is not None
            self._begin_run(point, settings)
        elif has_new_settings:
            self._move_to(point)
            self.settings = settings
            self.failures = 0
            self.rescues = 0
            self.gradient_fell_at = self.calls
        elif change is Change.REORDERED:
            # The verdict may no longer hold. Test again, without waiting for the patience anew.
            is_test_due = self.has_ended or self.stop is not None
            self._move_to(point)
            self.has_ended = is_test_due
            self.rescues = 0

        budget = objective.max_eval or math.inf
        if budget > self.too_small_budget:
            self.stop = None
            self.too_small_budget = math.inf
        # Each call has a new `Objective`, which does not know what earlier calls have measured.
        objective.measured_noise = self.noise
        return change

    def _begin_run(self, point: Point, settings: str) -> None:
        """Reset every field, for a run that starts at `point`."""
        # Only the order of magnitude of `origin` matters, so float32 is enough and saves memory.
        origin = point.x.abs().clamp_max_(torch.finfo(torch.float32).max).float()
        fresh = Progress(
            first_loss=point.loss,
            reach=max(point.x_norm, 1),
            origin=origin,
            level=point.loss,
            latest=fingerprint(point),
            settings=settings,
        )
        vars(self).update(vars(fresh))

    def _move_to(self, point: Point) -> None:
        """Make `point` the current one, and drop the conclusions about the last."""
        self.latest = fingerprint(point)
        self.has_ended = False
        self.stop = None
        self.confirmed = False

    def note_step(
        self, objective: Objective, before: Point, after: Point, options: Mapping[str, Any]
    ) -> None:
        """Record an accepted step, and apply cases 1 to 3 above. It does not call the closure."""
        # Once progress has ended, the loop takes its next step from the convergence test.
        is_from_convergence_test = self.has_ended
        self._move_to(after)
        loss_change = abs(after.loss - before.loss)
        if self.first_change == 0:
            self.first_change = loss_change
        has_fallen = self._note_new_lows(objective, after)
        has_test_step_failed = is_from_convergence_test and not has_fallen

        noise = objective.noise(before.loss)
        total_decrease = self.first_loss - after.loss
        self.is_creeping = loss_change <= max(noise, objective.precision * total_decrease)
        if not self.is_creeping:
            # Renew the patience, even after a rise: a method that may go uphill is on its way.
            self.loss_moved_at = self.calls
            self.gradient_fell_at = self.calls
        elif self._is_move_negligible(objective, before, after) or has_test_step_failed:
            self.has_ended = True  # Cases 1 and 2.
        else:
            # Case 3. A measurable step to below `level` is exempt, even if too small to be a fall.
            is_descending = loss_change > noise and after.loss < self.level
            self.has_ended = not is_descending and self.patience(objective, options) <= 0

        tolerance = options["tolerance_change"]
        if tolerance is not None and tolerance > 0:
            self._apply_tolerance_change(before, after, tolerance)

    def _is_move_negligible(self, objective: Objective, before: Point, after: Point) -> bool:
        """Whether the step has changed only the last bits of each coordinate."""
        epsilon = objective.precision
        relative_move = largest((after.x - before.x) / self.scale(after, epsilon))
        is_within_rounding = relative_move <= NEGLIGIBLE_MOVE_ROUNDINGS * epsilon
        # In 16 bits a step often rounds to no move at all, and a later one may still succeed.
        return is_within_rounding and not objective.has_sixteen_bits

    def _note_new_lows(self, objective: Objective, point: Point) -> bool:
        """Record a new low in the loss or in the gradient norm. Returns whether the loss fell."""
        has_fallen = point.loss < self.level - objective.noise(self.level) / 2
        if has_fallen:
            self.level = point.loss
            self.loss_moved_at = self.calls
            self.failures = 0
        if has_fallen or point.grad_norm < self.best_grad:
            self.best_grad = min(point.grad_norm, self.best_grad)
            self.gradient_fell_at = self.calls
        return has_fallen

    def _apply_tolerance_change(self, before: Point, after: Point, tolerance: float) -> None:
        """Conclude the run if the loss, or every parameter, has changed by less than this."""
        loss_change = abs(after.loss - before.loss)
        # The change in `x_norm`, the largest |x|, is a lower bound on the largest change in x. It
        # is known already, and usually saves a pass over x.
        parameter_change = math.inf
        if abs(after.x_norm - before.x_norm) < tolerance:
            parameter_change = largest(after.x - before.x)

        change = min(loss_change, parameter_change)
        if change < tolerance:
            what = "loss" if change == loss_change else "parameters"
            self.conclude(messages.within_change(what, change, tolerance, after), confirmed=False)

    def note_failed_search(self, has_just_restarted: bool) -> bool:
        """Record a search that found no step (case 4). Returns whether to restart the method.

        Args:
            has_just_restarted: whether the method has found no step since its last restart.
        """
        self.failures += 1
        has_failed_often = self.failures >= _MAX_FAILED_SEARCHES
        # After a creeping step there is too little left to gain for a restart to be worth trying.
        self.has_ended = has_just_restarted or has_failed_often or self.is_creeping
        return not self.has_ended

    def patience(self, objective: Objective, options: Mapping[str, Any]) -> float:
        """How many more closure calls may go by without progress.

        A new low in the gradient norm renews it too where the user has set `tolerance_grad`, and
        where the loss has too few digits to be a guide: in 16 bits, or under a large constant.
        """
        total_decrease = self.first_loss - self.level
        # Whether the whole run has changed only the last half of the loss's digits.
        is_mostly_constant = total_decrease <= math.sqrt(objective.epsilon) * abs(self.level)
        is_loss_a_guide = not is_mostly_constant and not objective.has_sixteen_bits
        if is_loss_a_guide and options["tolerance_grad"] is None:
            deadline = _LOSS_PATIENCE_CALLS + (1 + _LOSS_PATIENCE_SHARE) * self.loss_moved_at
        else:
            growth = 1 + _GRADIENT_PATIENCE_SHARE
            deadline = _GRADIENT_PATIENCE_CALLS + growth * self.gradient_fell_at
        return deadline - self.calls

    def max_noise(self, objective: Objective, point: Point) -> float:
        """The largest error in the loss that rounding could explain: half of its digits.

        The change since the start counts too, as a loss near zero may be a difference of large
        terms.
        """
        loss_range = abs(point.loss) + abs(self.first_loss - point.loss)
        return math.sqrt(objective.epsilon) * loss_range

    def scale(self, point: Point, epsilon: float) -> Tensor:
        """(n,). A positive typical size for each coordinate: |x| + √ε |x at the start|.

        The second term gives a size to a coordinate that tends to zero. One that is zero at both
        points gets the size of the largest parameter, or 1 if that is more.
        """
        origin = 0 if self.origin is None else self.origin
        scale = point.x.abs().add_(origin, alpha=math.sqrt(epsilon))
        return scale.masked_fill_(scale == 0, max(point.x_norm, 1))

    def conclude(self, stop: Stop, confirmed: bool = True) -> None:
        """Keep a verdict, which later calls repeat until the objective or an option changes.

        Args:
            confirmed: False lets the method overturn it, by finding a way down from a saddle point.
        """
        self.stop = [stop.status.value, stop.message]
        self.confirmed = confirmed

    @property
    def verdict(self) -> Stop | None:
        """What `conclude` has kept, if it still holds."""
        if self.stop is None:
            return None
        status, message = self.stop
        return Stop(Status(status), message)
