"""Levenberg and Marquardt's method on a batch of curves, by the optimizer's rules for damping.

In each round, every fit:

1. evaluates its loss and Jacobian at the target that it proposed;
2. takes the gain ratio: the decrease in the loss over the decrease that its model predicted;
3. if that is high enough, moves there and adapts λ by Nielsen's (1999) rule, or else raises λ;
4. proposes the next target, and finishes if that promises no more than rounding.

The target is the end of the step v of `damped.py`, for the matrix G = JᵀJ and the damping D.

Fits that last get three further measures, each after its own number of trials. They learn the
curvature of kinks (`kinks.py`), their targets are corrected along curved valleys, and the model's
own Jacobian is checked against differences (`derivatives.py`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import where_rows
from torchsecond.curves import stopping
from torchsecond.curves.damped import DampedSystem, Quadratic
from torchsecond.curves.data import Curves, by_blocks
from torchsecond.curves.history import (
    History,
    Proposal,
    after_success,
    first_history,
    where_accepted,
    with_kink_update,
)
from torchsecond.curves.kinks import has_settled, learn_from_trial
from torchsecond.curves.misfit import CHECKED_FITS, Misfit
from torchsecond.curves.options import Tolerances
from torchsecond.curves.verdict import Endpoint, Fits, judged
from torchsecond.search.levenberg.rule import FIRST_DAMPING
from torchsecond.search.levenberg.unit_free import (
    RunningMaxima,
    running_maxima,
    size_prices,
    unit_free_scale,
)
from torchsecond.search.step import MIN_GAIN_RATIO

# A smooth fit from a fair start is over by then, and is spared the cost of looking for kinks.
_TRIALS_BEFORE_KINKS = 8
# Most fits are over by then. The others lie in curved valleys, where a correction earns its cost.
_TRIALS_BEFORE_CORRECTING = 15
# The corrections of each target. Each costs a call of f.
_CORRECTIONS = 2
# A wrong Jacobian would spend the whole budget, so that of a fit which lasts so long is checked.
_TRIALS_BEFORE_CHECKING = 20
# Only poor trials raise λ to this, at which steps are a small part of Gauss-Newton's.
_HEAVY_DAMPING = 100.0
# A robust loss's curvature is at least this share of that of reweighted least squares.
_LEAST_CURVATURE_SHARE = 0.01
# A barely damped step that gains less than this share of the loss hardly changes the scale.
_DECREASE_WHILE_POLISHING = 1e-2
# A fit holds about this many P × P matrices at a time: G here and at the trial, the curvature of
# its kinks, and the factors.
_MATRICES_PER_FIT = 4


class _Scale(NamedTuple):
    values: Tensor
    """(fits, P): the damping is λ times these."""
    largest: RunningMaxima


class _Ending(NamedTuple):
    """Whether each fit stops, and why. All are (fits,)."""

    has_arrived: Tensor
    """Whether the proposed step is the last one worth taking."""
    meets_tolerance: Tensor
    """Whether the fit meets a tolerance that the user gave."""
    is_finished: Tensor
    """For either reason, or because no step can succeed."""


class _State(NamedTuple):
    here: Quadratic
    """At the last accepted point."""
    scale: _Scale
    history: History
    proposal: Proposal
    ending: _Ending

    @property
    def is_finished(self) -> Tensor:
        return self.ending.is_finished


@dataclass(frozen=True)
class CurveSolver:
    """The method that `curve_fit` gives to the loop over a batch."""

    misfit: Misfit
    tolerances: Tolerances
    absolute_sigma: bool
    # Evaluating a curve costs far more than copying its state.
    share_to_drop: float = 0.0

    def entries_per_problem(self, curves: Curves) -> int:
        matrix_entries = curves.start.shape[-1] ** 2
        return max(curves.y.shape[-1], _MATRICES_PER_FIT * matrix_entries)

    def begin(self, curves: Curves) -> _State:
        history = first_history(curves.start)
        here = self._quadratic(curves, curves.start, history.damping)
        return self._with_proposal(curves, here, _scale(here, curves.bounds, None), history)

    def advance(self, curves: Curves, state: _State) -> _State:
        """One round: steps 1 to 4 above."""
        here = state.here
        proposal = state.proposal
        if state.history.trials == _TRIALS_BEFORE_CHECKING and not self.misfit.by_differences:
            few = slice(CHECKED_FITS)
            # If J is wrong this raises, and `derivatives.py` repeats the fits with differences.
            self.misfit.check_jacobian(curves.rows(few), here.params[few])

        trial = self._quadratic(curves, proposal.target, state.history.damping)
        gain_ratio = self._gain_ratio(here, trial, proposal.decrease)
        is_accepted = gain_ratio > MIN_GAIN_RATIO
        history = after_success(state.history, proposal, gain_ratio)
        reached = trial
        if not _is_known_for_all(is_accepted):
            history = where_accepted(is_accepted, history, state.history)
            reached = where_rows(is_accepted, trial, here)

        if history.trials > _TRIALS_BEFORE_KINKS:
            points = curves.y.shape[-1]
            update = learn_from_trial(
                history.kink_curvature, here, trial, gain_ratio, proposal.squared_length, points
            )
            history = with_kink_update(history, state.history, update)
        scale = state.scale
        if not _are_all_polishing(state):
            scale = _scale(reached, curves.bounds, scale.largest)
        return self._with_proposal(curves, reached, scale, history)

    def endpoint(self, state: _State) -> Endpoint:
        # The last step is too short for the loss to judge. Take it if the steps are shrinking.
        proposal = state.proposal
        history = state.history
        is_taken = state.ending.has_arrived & (proposal.decrease < history.last_decrease)
        return Endpoint(
            params=torch.where(is_taken[:, None], proposal.target, state.here.params),
            iterations=history.steps + is_taken,
            trials=torch.full_like(history.steps, history.trials),
            meets_tolerance=state.ending.meets_tolerance,
            kink_curvature=history.kink_curvature,
        )

    def judge(self, curves: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
        def judge_block(block: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
            return judged(self.misfit, block, end, is_finished, self.absolute_sigma)

        return by_blocks(judge_block, curves, end, is_finished)

    def _quadratic(self, curves: Curves, params: Tensor, damping: Tensor) -> Quadratic:
        """Each fit's model at `params`. Its λ, in `damping`, matters only for a robust loss."""

        def of_block(block: Curves, params: Tensor, damping: Tensor) -> Quadratic:
            least_curvature: Tensor | float = 1.0
            if self.misfit.loss != "linear":
                # Reweighted least squares is the safer far from the minimum, where λ is large.
                relative_damping = damping[:, None] / FIRST_DAMPING
                least_curvature = relative_damping.clamp(_LEAST_CURVATURE_SHARE, 1)
            linear = self.misfit.linearised(block, params, least_curvature)
            weighted = linear.weighted_jacobian
            matrix = torch.bmm(weighted, weighted.mT)
            return Quadratic(params, linear.loss, linear.noise, linear.gradient, matrix)

        return by_blocks(of_block, curves, params, damping)

    def _gain_ratio(self, here: Quadratic, trial: Quadratic, predicted: Tensor) -> Tensor:
        """It is 1 for a step too short for the loss to judge, and −1 for an unsound trial."""
        measured = here.loss - trial.loss
        is_within_noise = torch.maximum(predicted, -measured) <= here.noise
        # The noise is finite only if the loss and the curve are.
        is_sound = (trial.noise < torch.inf) & (predicted >= 0.0)
        # Where the model's own Jacobian fails, the fit ends, and is repeated with differences.
        if self.misfit.by_differences:
            is_sound &= trial.diagonal.sum(-1) < torch.inf
        gain_ratio = (measured / predicted).masked_fill_(is_within_noise, 1)
        return gain_ratio.masked_fill_(~is_sound, -1)

    def _with_proposal(
        self,
        curves: Curves,
        here: Quadratic,
        scale: _Scale,
        history: History,
    ) -> _State:
        """The state at `here`, with each fit's next target and whether it is finished."""
        model = here
        if history.trials > _TRIALS_BEFORE_KINKS:
            model = here._replace(matrix=here.matrix + history.kink_curvature)
        system = DampedSystem(model, curves.bounds, scale.values, history.damping)
        target = system.target()

        move = target - here.params
        decrease = model.predicted_decrease(move)
        squared_length = torch.linalg.vecdot(move * scale.values, move)
        # The decrease is vᵀGv/2 + vᵀDv. The step is barely damped if the first part is the larger.
        is_barely_damped = torch.addcmul(decrease, history.damping, squared_length, value=-2) >= 0
        is_barely_damped |= history.is_at_least_damping
        proposal = Proposal(target, decrease, squared_length, is_barely_damped)
        ending = self._ending(here, history, proposal, curves.y.shape[-1])
        if self.tolerances.are_given:
            is_met = stopping.meets_tolerance(self.tolerances, model, curves.bounds, scale.values)
            ending = _Ending(ending.has_arrived, is_met, ending.is_finished | is_met)

        if history.trials >= _TRIALS_BEFORE_CORRECTING:
            corrected = self._corrected(curves, system, here.params, target)
            target = torch.where(ending.has_arrived[:, None], target, corrected)
            proposal = proposal._replace(target=target)
        return _State(here, scale, history, proposal, ending)

    def _ending(
        self,
        here: Quadratic,
        history: History,
        proposal: Proposal,
        points: int,
    ) -> _Ending:
        """Whether each fit stops here, leaving tolerances aside. `points` is a curve's length."""
        decrease = proposal.decrease.abs()
        may_be_on_kink = history.trials > _TRIALS_BEFORE_KINKS
        is_far = stopping.is_far_above_rounding(here, decrease)
        if not may_be_on_kink and _is_known_for_all(is_far):
            never = ~is_far  # All False.
            return _Ending(has_arrived=never, meets_tolerance=never, is_finished=never)

        move = proposal.target - here.params
        is_negligible = stopping.is_negligible(here, decrease, history.last_decrease, points)
        if may_be_on_kink:
            is_negligible |= has_settled(history.kink_curvature, here, move, decrease, points)
        else:
            # This agrees with the early return, which a fit's neighbours may have prevented.
            is_negligible &= ~is_far
        # A decrease that only the damping makes small ends nothing, unless longer steps failed.
        has_arrived = is_negligible & (proposal.is_barely_damped | history.was_rejected)
        is_finite = here.loss + here.diagonal.sum(-1) < torch.inf
        # Longer steps have failed and this one is too short to judge, as where f has jumps.
        is_exhausted = (history.damping > _HEAVY_DAMPING) & (decrease <= here.noise)
        can_go_on = is_finite & history.can_damp_more & ~is_exhausted
        never = torch.zeros_like(has_arrived)
        return _Ending(has_arrived, meets_tolerance=never, is_finished=has_arrived | ~can_go_on)

    def _corrected(
        self,
        curves: Curves,
        system: DampedSystem,
        params: Tensor,
        target: Tensor,
    ) -> Tensor:
        """The target, (fits, P), after its corrections. All use the Jacobian at `params`."""

        def jacobian_of_block(block: Curves, params: Tensor) -> Tensor:
            return self.misfit.linearised(block, params, 1.0).jacobian

        jacobian = by_blocks(jacobian_of_block, curves, params)
        for _ in range(_CORRECTIONS):
            slopes = by_blocks(self.misfit.slopes, curves, target)
            gradient = torch.bmm(jacobian, slopes[..., None])[..., 0]
            target = system.corrected(target, gradient)
        return target


def _is_known_for_all(condition: Tensor) -> bool:
    """Whether the condition holds for every fit, so that some work can be skipped.

    It is always False on a GPU, where reading the answer would mean a wait.
    """
    if not condition.is_cpu:
        return False
    return bool(condition if condition.numel() == 1 else condition.all())


def _are_all_polishing(state: _State) -> bool:
    """Whether every proposed step only adds digits, so that the damping's scale can be kept.

    Only early steps count. In a fit that lasts, a small decrease may be a crawl along a valley.
    """
    if state.history.trials >= _TRIALS_BEFORE_KINKS:
        return False
    proposal = state.proposal
    is_small = proposal.decrease < state.here.loss * _DECREASE_WHILE_POLISHING
    return _is_known_for_all(is_small) and _is_known_for_all(proposal.is_barely_damped)


def _scale(here: Quadratic, bounds: Bounds | None, last: RunningMaxima | None) -> _Scale:
    """The optimizer's unit-free scale for the damping. `last` is None at the start."""
    diagonal = here.diagonal
    largest = running_maxima(diagonal, here.params, last)
    gradient = here.gradient
    if bounds is not None:
        gradient = gradient * bounds.free(here.params, gradient)
    sum_of_squares = (here.loss + here.loss).unsqueeze(1)
    prices = size_prices(diagonal, gradient, here.params, sum_of_squares)
    return _Scale(unit_free_scale(largest, prices), largest)
