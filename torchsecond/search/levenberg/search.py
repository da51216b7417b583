"""The full search: one iteration of the Levenberg-Marquardt method.

With the gradient g and the Gauss-Newton matrix G, the *model* predicts that a move m lowers the
loss by −gᵀm − mᵀGm/2. The damping D = λ·diag(scale) keeps the move to where that holds.

1. Solve (G + D)v = −g within the bounds, and propose the move m = lr·v.
2. Evaluate the loss there. In a curved valley, correct this trial from its residuals.
3. Take the gain ratio: the decrease in the loss over the decrease that the model predicted.
4. If that exceeds `MIN_GAIN_RATIO`, accept the trial and adapt λ by Nielsen's (1999) rule.
   Otherwise raise λ and go back to 1.
"""

import math
from functools import cached_property, partial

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
from torchsecond.search.levenberg.settings import Settings
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.step import Step

# After each rejection λ grows by 2, 4, 8, ..., so this many trials span sixty orders of magnitude.
_MAX_TRIALS = 20
# Transtrum and Sethna (2012) accept an acceleration a if 2‖a‖ is at most this share of ‖m‖.
_MAX_ACCELERATION_TO_STEP_RATIO = 0.75
# Any gain ratio well above 1 lowers λ alike. This cap keeps its cube from overflowing.
_LARGEST_GAIN_RATIO = 2


class _MoveIsLost(Exception):
    """The move is too short to change any parameter, and more damping would only shorten it."""


def _decrease_of_move(lr: float, slope: float, damping_term: float) -> float:
    """The model's decrease for the move m, from `slope` = gᵀm and `damping_term` = mᵀDm.

    The move solves (G + D)m = −lr·g, which gives mᵀGm without a product with G.
    """
    curvature = max(-lr * slope - damping_term, 0)
    return -slope - curvature / 2


class DampedSearch:
    """The full search from the point at which `matrix` was taken. It updates `state`."""

    def __init__(self, matrix: GaussNewtonMatrix, state: DampingState, settings: Settings) -> None:
        self._matrix = matrix
        self._objective = matrix.objective
        self._start = matrix.point
        self._state = state
        self._lr = settings.lr
        self._geodesic = settings.geodesic
        # This comes first, as at the first iteration it also sets λ and `state.in_net`.
        self._scale = damping_scale(settings.damping, matrix, state)
        self._has_uniform_scale = state.has_uniform_scale(settings.damping)
        self._trusts_exact_model = settings.damping != "identity" and not any(state.in_net or ())
        self._has_objective_changed = False

    def review_last_objective(self, benefit: float | None) -> None:
        """Raise λ if the move on the last objective did harm on this one.

        Call it at the first iteration on an objective, before `step`. On its own mini-batch nearly
        any step has a good gain ratio, so that ratio alone would drive λ to zero.

        Args:
            benefit: what that move has taken off this objective. If None, the model estimates it.
        """
        state = self._state
        if state.objective_start is not None:
            self._has_objective_changed = True
            if benefit is None:
                way_back = state.objective_start - self._start.x
                benefit = -self._matrix.predicted_decrease(way_back).value
            if benefit < 0:
                state.damping = max(state.damping, state.objective_start_damping / FASTEST_DECAY)
        state.objective_start = self._start.x
        state.objective_start_damping = state.damping

    def step(self) -> Step | None:
        """A step that lowers the loss. None, with λ as it was, if no damping gives one."""
        state = self._state
        first_damping = state.damping
        growth = 2.0
        for rejections in range(_MAX_TRIALS):
            if state.damping > torch.finfo(self._scale.dtype).max:
                break
            proposal = self._propose()
            if proposal is not None:
                try:
                    step = self._try(proposal, is_first_trial=rejections == 0)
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
        damping: Tensor | float = self._state.damping
        if not self._has_uniform_scale:
            damping = self._state.damping * self._scale
        # Repeated corrections also make up for the error of a factorisation in lower precision.
        corrects_repeatedly = self._corrects_trials and not self._has_objective_changed
        solved = damped_step(self._matrix, damping, rough=corrects_repeatedly)
        if solved is None:
            return None

        move = solved.velocity if self._lr == 1 else self._lr * solved.velocity
        predicted_decrease = self._predicted_decrease(move, damping)
        if self._geodesic:
            # The acceleration solves (G + D)a = −Jᵀr″, where r″ is taken along the move.
            acceleration = solved.solver(self._matrix.acceleration_gradient(move))
            limit = _MAX_ACCELERATION_TO_STEP_RATIO
            if not corrections.length_ratio_is_within(limit, 2 * acceleration, move, self._scale):
                return None
            move = move + acceleration / 2
        return Proposal(move, predicted_decrease, damping, solved.solver)

    def _predicted_decrease(self, move: Tensor, damping: Tensor | float) -> Reading:
        """−gᵀm − mᵀGm/2, for the move m."""
        if self._objective.penalties.box is not None:
            # A move that the bounds have cut does not solve the damped system.
            return self._matrix.predicted_decrease(move)
        slope = self._start.gradient @ move
        damping_term = (damping * move) @ move
        combine = partial(_decrease_of_move, self._lr)
        return self._objective.reader.later(slope, damping_term, combine=combine)

    def _try(self, proposal: Proposal, is_first_trial: bool) -> Step | None:
        """Evaluate the proposal. If it is accepted, adapt λ and return the step."""
        objective = self._objective
        start = self._start
        target = destination(start.x, proposal.move, objective.penalties.box)
        length = distance(objective, start, target)

        # On an objective that has just changed, the first trial is nearly always accepted. So it is
        # evaluated at once, with its gradient, before the checks below. On a GPU their numbers then
        # come with its loss, which saves two waits.
        trial = None
        if self._has_objective_changed and is_first_trial and not self._corrects_trials:
            trial = objective.evaluate_forward(target, lazy=False)

        predicted_decrease = proposal.predicted_decrease.value
        if not 0 < predicted_decrease < math.inf:
            return None
        if length.value == 0:
            raise _MoveIsLost

        was_easy = False
        if self._corrects_trials:
            limits = corrections.limits_for(len(target), self._has_objective_changed)
            trial, was_easy = corrections.best_corrected_trial(
                self._matrix, proposal, self._scale, self._lr, limits
            )
        elif trial is None:
            trial = objective.evaluate_forward(target)
        if trial.x is not target:  # It has been corrected, or rounded to the parameters' dtype.
            length = distance(objective, start, trial.x)

        accepted = accepted_trial(objective, start, trial, predicted_decrease)
        if accepted is None:
            return None
        self._adapt_damping(accepted.gain_ratio, was_easy)
        return Step(accepted.point, length.value)

    def _adapt_damping(self, gain_ratio: float, was_easy: bool) -> None:
        """Change λ after an accepted step. `was_easy` is as in `CorrectedTrial`."""
        state = self._state
        # The rule takes tensors, as batches of curves share it.
        capped = min(gain_ratio, _LARGEST_GAIN_RATIO)
        on_host = torch.full((), capped, dtype=self._scale.dtype, device="cpu")
        state.damping *= float(damping_factor(on_host, self._trusts_exact_model))
        if was_easy:
            # Corrections stop at their target, so the gain ratio does not show that a much longer
            # step would have worked too.
            state.damping *= FASTEST_DECAY
        if gain_ratio < GOOD_GAIN_RATIO:
            state.poor_gain_count += 1
