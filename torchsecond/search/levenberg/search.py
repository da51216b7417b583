"""One iteration of Levenberg and Marquardt's method.

With the gradient g, the Gauss-Newton matrix G and the damping D = λ·diag(scale):

1. Solve (G + D)v = −g within the bounds, and propose the move lr·v.
2. Evaluate the loss there. In a curved valley, correct the trial from its residuals.
3. Take the gain ratio: the decrease in the loss over the decrease that the model predicted.
4. If that is positive, accept the trial and adapt λ by Nielsen's (1999) rule. Otherwise raise λ and go back to 1.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.objective.readings import Reading
from torchsecond.search.levenberg import corrections
from torchsecond.search.levenberg.acceptance import accepted_trial, distance
from torchsecond.search.levenberg.bounded import damped_step, destination
from torchsecond.search.levenberg.corrections import Proposal
from torchsecond.search.levenberg.rule import FASTEST_DECAY, GOOD_GAIN_RATIO, damping_factor
from torchsecond.search.levenberg.scale import damping_scale
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.step import Step

# After each rejection λ grows by 2, 4, 8, ..., so this many trials span sixty orders of magnitude.
_MAX_TRIALS = 20
# Transtrum and Sethna (2012) accept an acceleration a if 2‖a‖ is at most this share of the step's length.
_MAX_ACCELERATION_TO_STEP_RATIO = 0.75
# Any gain ratio above 1 lowers λ alike. This cap keeps its cube from overflowing.
_LARGEST_GAIN_RATIO = 2


class _MoveIsLost(Exception):
    """The move is too short to change any parameter, and more damping would only shorten it."""


def _decrease_of_move(lr: float, slope: float, damping_term: float) -> float:
    """−gᵀm − mᵀGm/2, from gᵀm and mᵀDm. The move solves (G + D)m = −lr·g, which gives mᵀGm without a product."""
    curvature = max(-lr * slope - damping_term, 0)
    return -slope - curvature / 2


class DampedSearch:
    """The search from the point at which `matrix` was taken. It updates `state`."""

    def __init__(
        self, matrix: GaussNewtonMatrix, state: DampingState, options: Mapping[str, Any]
    ) -> None:
        self._matrix = matrix
        self._objective = matrix.objective
        self._start = matrix.point
        self._state = state
        self._scale = damping_scale(options["damping"], matrix, state)
        self._has_uniform_scale = state.has_uniform_scale(options["damping"])
        self._lr = float(options["lr"])
        self._geodesic: bool | None = options["geodesic"]
        """True takes the acceleration from autograd, None corrects trials from their residuals, False does neither."""
        self._trusts_exact_model = options["damping"] != "identity" and not any(state.in_net or ())
        self._is_new_objective = False

    def review_last_objective(self, benefit: float | None) -> None:
        """Call at the first iteration on an objective. Raises λ if the move on the last one did harm on this one.

        On its own mini-batch nearly any step looks good, so the gain ratio alone would end all damping.

        Args:
            benefit: what that move has taken off this objective, if that is known.
        """
        state = self._state
        if state.objective_start is not None:
            self._is_new_objective = True
            if benefit is None:
                benefit = -self._matrix.predicted_decrease(
                    state.objective_start - self._start.x
                ).value
            if benefit < 0:
                state.damping = max(state.damping, state.objective_start_damping / FASTEST_DECAY)
        state.objective_start = self._start.x
        state.objective_start_damping = state.damping

    def step(self) -> Step | None:
        """A step that lowers the loss. None, with λ as it was, if no damping gives one."""
        state = self._state
        first_damping = state.damping
        growth = 2.0
        for trials in range(_MAX_TRIALS):
            if state.damping > torch.finfo(self._scale.dtype).max:
                break
            proposal = self._propose()
            try:
                step = None if proposal is None else self._try(proposal, is_first_trial=trials == 0)
            except _MoveIsLost:
                break
            if step is not None:
                return step
            state.damping *= growth
            growth *= 2
        state.damping = first_damping
        return None

    @cached_property
    def _corrects_trials(self) -> bool:
        return self._geodesic is None and corrections.are_worthwhile(self._matrix, self._state)

    def _propose(self) -> Proposal | None:
        """The move at the present λ, or None if that λ is too small to give one."""
        damping = (
            self._state.damping if self._has_uniform_scale else self._state.damping * self._scale
        )
        # Repeated corrections also make up for the error of a rough factorisation.
        solved = damped_step(
            self._matrix, damping, rough=self._corrects_trials and not self._is_new_objective
        )
        if solved is None:
            return None
        move = solved.velocity if self._lr == 1 else self._lr * solved.velocity
        predicted_decrease = self._predicted_decrease(move, damping)
        if self._geodesic:
            acceleration = solved.solver(self._matrix.acceleration_gradient(move))
            limit = _MAX_ACCELERATION_TO_STEP_RATIO
            if not corrections.length_ratio_is_within(limit, 2 * acceleration, move, self._scale):
                return None
            move = move + acceleration / 2
        return Proposal(move, predicted_decrease, damping, solved.solver)

    def _predicted_decrease(self, move: Tensor, damping: Tensor | float) -> Reading:
        """−gᵀm − mᵀGm/2, for the move m."""
        if self._objective.penalties.box is not None:
            return self._matrix.predicted_decrease(move)
        slope = self._start.gradient @ move
        damping_term = (damping * move) @ move
        return self._objective.reader.later(
            slope, damping_term, combine=partial(_decrease_of_move, self._lr)
        )

    def _try(self, proposal: Proposal, is_first_trial: bool) -> Step | None:
        """Evaluate the proposal, and adapt λ if it is accepted."""
        objective = self._objective
        start = self._start
        target = destination(start.x, proposal.move, objective.penalties.box)
        length = distance(objective, start, target)
        # A new objective is far from its minimum, so the first trial on it is all but sure to be sound.
        # To make that trial before looking at the proposal saves two waits.
        trial = None
        if self._is_new_objective and is_first_trial and not self._corrects_trials:
            trial = objective.glance(target, lazy=False)

        predicted_decrease = proposal.predicted_decrease.value
        if not 0 < predicted_decrease < math.inf:
            return None
        if length.value == 0:
            raise _MoveIsLost
        was_easy = False
        if self._corrects_trials:
            limits = corrections.limits_for(len(target), self._is_new_objective)
            trial, was_easy = corrections.best_corrected_trial(
                self._matrix, proposal, self._scale, self._lr, limits
            )
        elif trial is None:
            trial = objective.glance(target)
        if trial.x is not target:  # It has been corrected, or rounded to the parameters' dtype.
            length = distance(objective, start, trial.x)

        accepted = accepted_trial(objective, start, trial, predicted_decrease)
        if accepted is None:
            return None
        self._adapt_damping(accepted.gain_ratio, was_easy)
        return Step(accepted.point, length.value)

    def _adapt_damping(self, gain_ratio: float, was_easy: bool) -> None:
        # The rule takes tensors, as batches of curves share it.
        on_host = torch.full(
            (), min(gain_ratio, _LARGEST_GAIN_RATIO), dtype=self._scale.dtype, device="cpu"
        )
        self._state.damping *= float(damping_factor(on_host, self._trusts_exact_model))
        if was_easy:
            # Corrections stop at their target, so the gain ratio does not show how much room was left.
            self._state.damping *= FASTEST_DECAY
        if gain_ratio < GOOD_GAIN_RATIO:
            self._state.poor_gain_count += 1
