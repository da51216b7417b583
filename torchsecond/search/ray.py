"""The function φ(α) that a line search works on, and the tests on its values.

φ(α) is the loss after a step α along some path from the present point. One evaluation of φ is a
`Trial`. A `Ray` is φ on α ≥ 0, together with what its trials have shown so far.

Near a minimum, φ(α) − φ(0) is lost in the rounding of the loss long before the slopes are. The
trapezoid rule, α·(φ′(0) + φ′(α))/2, then stands in for that difference. This turns Armijo's test
into the approximate one of Hager and Zhang (2005), φ′(α) ≤ (2c₁ − 1)·φ′(0).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchsecond.objective.point import Point

# The trapezoid rule replaces a change within the noise only if it gives at most this many times the
# noise itself. A larger change would have shown in the loss, so then the slopes are not believed.
_MAX_TRAPEZOID_TO_NOISE_RATIO = 4
# A trial whose slope is still this share of φ′(0) is far from where the slope would vanish.
_STEEP_SLOPE_SHARE = 0.9


class Trial(NamedTuple):
    """One evaluation of φ."""

    step: float
    """α."""
    value: float
    """φ(α). It is infinite where the loss or the gradient is not finite."""
    slope: float
    """φ′(α)."""
    linear_change: float
    """φ(α) − φ(0) as the gradient at the start predicts it: α·φ′(0) on a straight path."""
    trapezoid_change: float
    """φ(α) − φ(0) as the mean of the gradients at both ends predicts it."""
    has_bent: bool = False
    """Whether the path has met a bound or a kink of the l1 penalty, where the slope jumps."""
    has_moved: bool = True
    """False if the step was too short to change any parameter."""
    point: Point | None = None
    """None if the value is not finite, or if a search has dropped the point to free its memory."""


def resolved_change(measured: float, trapezoid: float, noise: float) -> float:
    """The better of two estimates of a change in the loss.

    It is the measured one, unless that is exactly zero or both are about as small as the noise.

    Args:
        measured: the difference of the two losses.
        trapezoid: the change by the trapezoid rule on the two gradients.
        noise: the size below which a difference of losses is rounding.
    """
    if measured == 0:
        return trapezoid
    if abs(measured) <= noise and abs(trapezoid) <= _MAX_TRAPEZOID_TO_NOISE_RATIO * noise:
        return trapezoid
    return measured


class Ray:
    """φ, and what its trials have shown. Call it with a step to make a trial.

    Args:
        phi: makes the trial at a step.
        value: φ(0).
        slope: φ′(0).
        noise: the size below which a difference of values is rounding.
        earlier: another ray from the same point. If that one has cast doubt on the gradient, the
            doubt holds for this one too.
        max_trials: from this many trials on, any that does not lower φ ends the search.

    Attributes:
        origin: the trial at α = 0.
        lowest: the trial with the lowest value so far.
        latest_step: the step that was last asked for, even if its evaluation raised an exception.
    """

    def __init__(
        self,
        phi: Callable[[float], Trial],
        value: float,
        slope: float,
        noise: float,
        earlier: "Ray | None" = None,
        max_trials: float = math.inf,
    ) -> None:
        self._phi = phi
        self.origin = Trial(0.0, value, slope, linear_change=0.0, trapezoid_change=0.0)
        self.noise = noise
        self.latest_step = math.nan
        self.lowest = self.origin
        self._trials_left = max_trials
        # Whether the loss has risen on a step along which the gradients said that it would fall.
        self._doubts_gradient: bool = earlier is not None and earlier._doubts_gradient

    def __call__(self, step: float) -> Trial:
        self.latest_step = step
        self._trials_left -= 1
        trial = self._phi(step)
        if trial.value < self.lowest.value:
            self.lowest = trial
        has_risen = self.noise < trial.value - self.origin.value < math.inf
        if has_risen and trial.trapezoid_change < 0:
            self._doubts_gradient = True
        return trial

    def change(self, trial: Trial) -> float:
        """φ(α) − φ(0), taken from the slopes if the values differ only by rounding."""
        return resolved_change(trial.value - self.origin.value, trial.trapezoid_change, self.noise)

    def is_within_noise(self, trial: Trial) -> bool:
        """Whether the trial's value differs from φ(0) only by rounding."""
        return abs(trial.value - self.origin.value) <= self.noise

    def should_give_up(self, trial: Trial) -> bool:
        """Whether the trial must be refused, and no shorter step is worth trying."""
        if not trial.has_moved:
            return True
        if self._trials_left <= 0 and not trial.value < self.origin.value:
            return True
        # A wrong gradient points uphill. The search then shortens the step until the rise is within
        # the noise, where the trapezoid rule would accept it on the word of that same gradient.
        is_still_steep = trial.slope <= _STEEP_SLOPE_SHARE * self.origin.slope
        return self._doubts_gradient and is_still_steep and self.is_within_noise(trial)

    def meets_armijo(self, trial: Trial, c1: float, allowance: float = 0.0) -> bool:
        """Armijo's test of sufficient decrease: φ(α) − φ(0) ≤ allowance + c₁·α·φ′(0).

        The trial's `linear_change` stands for α·φ′(0), so that the test serves bent paths too. It
        must be negative, which rules out the origin and a path that has bent uphill.
        """
        return (
            trial.linear_change < 0
            and self.change(trial) <= allowance + c1 * trial.linear_change
            and not self.should_give_up(trial)
        )
