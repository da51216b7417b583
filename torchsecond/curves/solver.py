"""Levenberg and Marquardt's method on a batch of curves, by the optimizer's rules for damping.

In each round, every fit:

1. evaluates its loss and Jacobian at the target that it proposed;
2. takes the gain ratio: the decrease in the loss over the decrease that its model predicted;
3. if that is positive, moves there and adapts λ by Nielsen's (1999) rule, and otherwise raises λ;
4. proposes the next target, and finishes if that promises no more than rounding.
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
from torchsecond.curves.kinks import has_settled, learn_from_trial
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.options import Tolerances
from torchsecond.curves.verdict import Endpoint, Fits, judged
from torchsecond.search.levenberg.rule import FASTEST_DECAY, FIRST_DAMPING, damping_factor
from torchsecond.search.levenberg.scale import (
    RunningMaxima,
    running_maxima,
    size_prices,
    unit_free_scale,
)
from torchsecond.search.step import LEAST_GAIN

# A smooth fit from a fair start is over by then, and is spared the cost of looking for kinks.
_TRIALS_BEFORE_KINKS = 8
# Most fits are over by then. The others lie in curved valleys, where a correction earns its cost.
_TRIALS_BEFORE_CORRECTING = 15
_CORRECTIONS = 2
# After each rejection λ grows by 2, 4, 8, ..., so by this factor it has grown by sixty orders.
_FIRST_GROWTH = 2.0
_LAST_GROWTH = 2.0**20
# The least λ, in units of the dtype's epsilon. Less would vanish beside a unit diagonal.
_LEAST_DAMPING = 10
# A robust loss's curvature is at least this share of that of reweighted least squares.
_LEAST_CURVATURE_SHARE = 0.01
# A barely damped step that gains less than this share of the loss hardly changes the scale.
_DECREASE_WHILE_POLISHING = 1e-2


class _History(NamedTuple):
    """What each fit's trials have taught it. Tensors are (fits,)."""

    damping: Tensor
    """λ."""
    growth: Tensor
    """The factor on λ at the next rejection."""
    last_decrease: Tensor
    """The decrease predicted for the last trial, if it was accepted and barely damped; else NaN."""
    kink_curvature: Tensor
    """(fits, P, P): S of `kinks.py`."""
    steps: Tensor
    trials: int


class _Scale(NamedTuple):
    values: Tensor
    """(fits, P): the damping is λ times these."""
    largest: RunningMaxima


class _Proposal(NamedTuple):
    target: Tensor
    """(fits, P)."""
    decrease: Tensor
    """As the quadratic model predicts it."""
    squared_length: Tensor
    """Of the move, in the damping's scale."""
    is_barely_damped: Tensor


class _Ending(NamedTuple):
    has_arrived: Tensor
    """Whether the proposed step is the last one worth taking."""
    meets_tolerance: Tensor
    is_finished: Tensor
    """For either reason, or because no step can succeed."""


class _State(NamedTuple):
    here: Quadratic
    scale: _Scale
    history: _History
    proposal: _Proposal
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
        return max(curves.y.shape[-1], 4 * matrix_entries)

    def begin(self, curves: Curves) -> _State:
        ones = curves.start.new_ones(len(curves.start))
        damping = FIRST_DAMPING * ones
        here = self._quadratic(curves, curves.start, damping)
        history = _History(
            damping=damping,
            growth=_FIRST_GROWTH * ones,
            last_decrease=torch.nan * ones,
            kink_curvature=torch.zeros_like(here.matrix),
            steps=torch.zeros_like(ones, dtype=torch.long),
            trials=0,
        )
        return self._with_proposal(curves, here, _scale(here, curves.bounds, None), history)

    def advance(self, curves: Curves, state: _State) -> _State:
        here, _, history, proposal, _ = state
        trial = self._quadratic(curves, proposal.target, history.damping)
        gain_ratio = self._gain_ratio(here, trial, proposal.decrease)
        is_accepted = gain_ratio > LEAST_GAIN

        history = _after_success(history, proposal, gain_ratio)
        if _is_known_for_all(is_accepted):
            here = trial
        else:
            here = where_rows(is_accepted, trial, here)
            history = _where_accepted(is_accepted, history, state.history)
        if history.trials > _TRIALS_BEFORE_KINKS:
            history = _with_kinks(history, state, trial, gain_ratio, curves.y.shape[-1])
        return self._with_proposal(curves, here, self._next_scale(curves, here, state), history)

    def _next_scale(self, curves: Curves, here: Quadratic, before: _State) -> _Scale:
        if before.history.trials < _TRIALS_BEFORE_KINKS:
            is_polishing = before.proposal.decrease < here.loss * _DECREASE_WHILE_POLISHING
            if _is_known_for_all(is_polishing) and _is_known_for_all(
                before.proposal.is_barely_damped
            ):
                return before.scale
        return _scale(here, curves.bounds, before.scale.largest)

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
        history: _History,
    ) -> _State:
        model = here
        if history.trials > _TRIALS_BEFORE_KINKS:
            model = here._replace(matrix=here.matrix + history.kink_curvature)
        system = DampedSystem(model, curves.bounds, scale.values, history.damping)
        target = system.target()

        move = target - here.params
        decrease = model.predicted_decrease(move)
        squared_length = torch.linalg.vecdot(move * scale.values, move)
        is_barely_damped = history.damping * squared_length <= decrease
        is_barely_damped |= history.damping <= 10 * _least_damping(decrease)
        proposal = _Proposal(target, decrease, squared_length, is_barely_damped)
        ending = self._ending(here, history, proposal, curves.y.shape[-1])

        if history.trials >= _TRIALS_BEFORE_CORRECTING:
            corrected = self._corrected(curves, system, here.params, target)
            target = torch.where(ending.has_arrived[:, None], target, corrected)
            proposal = proposal._replace(target=target)
        return _State(here, scale, history, proposal, ending)

    def _ending(
        self,
        here: Quadratic,
        history: _History,
        proposal: _Proposal,
        points: int,
    ) -> _Ending:
        decrease = proposal.decrease.abs()
        may_be_on_kink = history.trials > _TRIALS_BEFORE_KINKS
        is_far = stopping.is_far_above_rounding(here, decrease)
        if not may_be_on_kink and not self.tolerances.are_given and _is_known_for_all(is_far):
            never = ~is_far
            return _Ending(has_arrived=never, meets_tolerance=never, is_finished=never)

        move = proposal.target - here.params
        is_negligible = stopping.is_negligible(here, decrease, history.last_decrease, points)
        if may_be_on_kink:
            is_negligible |= has_settled(history.kink_curvature, here, move, decrease, points)
        else:
            is_negligible &= ~is_far
        # A decrease that only the damping makes small ends nothing, unless longer steps failed.
        was_rejected = history.growth > _FIRST_GROWTH
        has_arrived = is_negligible & (proposal.is_barely_damped | was_rejected)
        meets_tolerance = stopping.meets_tolerance(self.tolerances, here, move, decrease)
        meets_tolerance &= proposal.is_barely_damped
        is_finite = here.loss + here.diagonal.sum(-1) < torch.inf
        can_go_on = is_finite & (history.growth < _LAST_GROWTH)
        return _Ending(has_arrived, meets_tolerance, has_arrived | meets_tolerance | ~can_go_on)

    def _corrected(
        self,
        curves: Curves,
        system: DampedSystem,
        params: Tensor,
        target: Tensor,
    ) -> Tensor:
        def jacobian_of_block(block: Curves, params: Tensor) -> Tensor:
            return self.misfit.linearised(block, params, 1.0).jacobian

        jacobian = by_blocks(jacobian_of_block, curves, params)
        for _ in range(_CORRECTIONS):
            slopes = by_blocks(self.misfit.slopes, curves, target)
            target = system.corrected(target, torch.bmm(jacobian, slopes[..., None])[..., 0])
        return target


def _is_known_for_all(condition: Tensor) -> bool:
    """Whether work can be skipped. Only the host is asked, as a GPU would have to be waited for."""
    if not condition.is_cpu:
        return False
    return bool(condition if condition.numel() == 1 else condition.all())


def _after_success(before: _History, proposal: _Proposal, gain_ratio: Tensor) -> _History:
    """The history if every trial was accepted."""
    damping = before.damping * damping_factor(gain_ratio)
    return _History(
        damping=damping.clamp_min_(_least_damping(damping)),
        growth=torch.full_like(damping, _FIRST_GROWTH),
        last_decrease=proposal.decrease.masked_fill(~proposal.is_barely_damped, torch.nan),
        kink_curvature=before.kink_curvature,
        steps=before.steps + 1,
        trials=before.trials + 1,
    )


def _where_accepted(is_accepted: Tensor, after_success: _History, before: _History) -> _History:
    return after_success._replace(
        damping=torch.where(is_accepted, after_success.damping, before.damping * before.growth),
        growth=torch.where(is_accepted, after_success.growth, before.growth * 2.0),
        last_decrease=after_success.last_decrease.masked_fill(~is_accepted, torch.nan),
        steps=before.steps + is_accepted,
    )


def _with_kinks(
    history: _History,
    before: _State,
    trial: Quadratic,
    gain_ratio: Tensor,
    points: int,
) -> _History:
    """Where a kink explains a poor trial, its curvature takes the place of more damping."""
    lesson = learn_from_trial(
        history.kink_curvature,
        before.here,
        trial,
        gain_ratio,
        before.proposal.squared_length,
        points,
    )
    lowered = (before.history.damping * FASTEST_DECAY).clamp_min_(_least_damping(gain_ratio))
    return history._replace(
        damping=torch.where(lesson.explains_trial, lowered, history.damping),
        growth=history.growth.masked_fill(lesson.explains_trial, _FIRST_GROWTH),
        kink_curvature=lesson.curvature,
    )


def _least_damping(like: Tensor) -> float:
    return _LEAST_DAMPING * torch.finfo(like.dtype).eps


def _scale(here: Quadratic, bounds: Bounds | None, last: RunningMaxima | None) -> _Scale:
    diagonal = here.diagonal
    largest = running_maxima(diagonal, here.params, last)
    gradient = here.gradient
    if bounds is not None:
        gradient = gradient * bounds.free(here.params, gradient)
    sum_of_squares = (here.loss + here.loss).unsqueeze(1)
    prices = size_prices(diagonal, gradient, here.params, sum_of_squares)
    return _Scale(unit_free_scale(largest, prices), largest)
