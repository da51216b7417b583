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
from torchsecond.curves.damped import DampedSystem, Quadratic, loss_from_rounding
from torchsecond.curves.inputs import Curves, by_blocks
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.verdict import Endpoint, Fits, judged
from torchsecond.search.levenberg.rule import FIRST_DAMPING, damping_factor
from torchsecond.search.levenberg.scale import (
    RunningMaxima,
    running_maxima,
    size_prices,
    unit_free_scale,
)
from torchsecond.search.step import LEAST_GAIN

# Most fits are over by then. The others lie in curved valleys, where a correction earns its cost.
_TRIALS_BEFORE_CORRECTING = 15
_CORRECTIONS = 2
# Lower bound on the estimated ratio of successive loss decreases.
_LEAST_DECREASE_RATIO = 1e-4
# After each rejection λ grows by 2, 4, 8, ..., so by this factor it has grown by sixty orders.
_FIRST_GROWTH = 2.0
_LAST_GROWTH = 2.0**20
# The least λ, in units of the dtype's epsilon. Less would vanish beside a unit diagonal.
_LEAST_DAMPING = 10
# A robust loss's curvature is at least this share of that of reweighted least squares.
_LEAST_CURVATURE_SHARE = 0.01


class _History(NamedTuple):
    """What each fit's trials have taught it. Tensors are (fits,)."""

    damping: Tensor
    """λ."""
    growth: Tensor
    """The factor on λ at the next rejection."""
    last_decrease: Tensor
    """The decrease predicted for the last trial, if it was accepted and barely damped; else NaN."""
    steps: Tensor
    trials: int


class _Proposal(NamedTuple):
    target: Tensor
    """(fits, P)."""
    decrease: Tensor
    """As the quadratic model predicts it."""
    is_barely_damped: Tensor
    has_arrived: Tensor
    """Whether this is the last step worth taking."""


class _State(NamedTuple):
    here: Quadratic
    largest: RunningMaxima
    history: _History
    proposal: _Proposal
    is_finished: Tensor


@dataclass(frozen=True)
class CurveSolver:
    """The method that `curve_fit` gives to the loop over a batch.

    It iterates in inference mode, as autograd's bookkeeping is a good part of a small operation.
    """

    misfit: Misfit
    absolute_sigma: bool
    # Evaluating a curve costs far more than copying its state.
    share_to_drop: float = 0.0

    def entries_per_problem(self, curves: Curves) -> int:
        matrix_entries = curves.start.shape[-1] ** 2
        return max(curves.y.shape[-1], 4 * matrix_entries)

    @torch.inference_mode()
    def begin(self, curves: Curves) -> _State:
        ones = curves.start.new_ones(len(curves.start))
        history = _History(
            damping=FIRST_DAMPING * ones,
            growth=_FIRST_GROWTH * ones,
            last_decrease=torch.nan * ones,
            steps=torch.zeros_like(ones, dtype=torch.long),
            trials=0,
        )
        here = self._quadratic(curves, curves.start, history.damping)
        return self._with_proposal(curves, here, None, history)

    @torch.inference_mode()
    def advance(self, curves: Curves, state: _State) -> _State:
        trial = self._quadratic(curves, state.proposal.target, state.history.damping)
        gain_ratio = _gain_ratio(state.here, trial, state.proposal.decrease)
        is_accepted = gain_ratio > LEAST_GAIN
        here = where_rows(is_accepted, trial, state.here)
        history = _after_trial(state.history, state.proposal, gain_ratio, is_accepted)
        return self._with_proposal(curves, here, state.largest, history)

    def endpoint(self, state: _State) -> Endpoint:
        # The last step is too short for the loss to judge. Take it if the steps are shrinking.
        proposal = state.proposal
        is_taken = proposal.has_arrived & (proposal.decrease < state.history.last_decrease)
        params = torch.where(is_taken[:, None], proposal.target, state.here.params)
        return Endpoint(params, state.history.steps + is_taken)

    def judge(self, curves: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
        def judge_block(block: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
            return judged(self.misfit, block, end, is_finished, self.absolute_sigma)

        return by_blocks(judge_block, curves, end, is_finished)

    def _quadratic(self, curves: Curves, params: Tensor, damping: Tensor) -> Quadratic:
        def of_block(block: Curves, params: Tensor, damping: Tensor) -> Quadratic:
            curvature_share: Tensor | float = 1.0
            if self.misfit.loss != "linear":
                # Reweighted least squares is the safer far from the minimum, where λ is large.
                relative_damping = damping[:, None] / FIRST_DAMPING
                curvature_share = relative_damping.clamp(
                    _LEAST_CURVATURE_SHARE,
                    1,
                )
            linear = self.misfit.linearised(block, params, curvature_share)
            weighted = linear.whitened
            matrix = weighted @ weighted.mT
            return Quadratic(params, linear.loss, linear.noise, linear.gradient, matrix)

        return by_blocks(of_block, curves, params, damping)

    def _with_proposal(
        self,
        curves: Curves,
        here: Quadratic,
        last_largest: RunningMaxima | None,
        history: _History,
    ) -> _State:
        largest = running_maxima(here.diagonal, here.params, last_largest)
        scale = _scale(here, curves.bounds, largest)
        system = DampedSystem(here, curves.bounds, scale, history.damping)
        target = system.target()
        move = target - here.params
        decrease = here.predicted_decrease(move)

        damping_cost = history.damping * torch.linalg.vecdot(move * scale, move)
        is_at_least_damping = history.damping <= 10 * _least_damping(decrease)
        is_barely_damped = (damping_cost <= decrease) | is_at_least_damping
        # A decrease that only the damping makes small ends nothing, unless longer steps just failed.
        was_rejected = history.growth > _FIRST_GROWTH
        is_negligible = _is_negligible(decrease.abs(), here, history, curves.y.shape[-1])
        has_arrived = is_negligible & (is_barely_damped | was_rejected)
        can_go_on = (history.growth < _LAST_GROWTH) & (here.loss < torch.inf)

        if history.trials >= _TRIALS_BEFORE_CORRECTING:
            corrected = self._corrected(curves, system, here.params, target)
            target = torch.where(has_arrived[:, None], target, corrected)
        proposal = _Proposal(target, decrease, is_barely_damped, has_arrived)
        return _State(here, largest, history, proposal, is_finished=has_arrived | ~can_go_on)

    def _corrected(
        self,
        curves: Curves,
        system: DampedSystem,
        params: Tensor,
        target: Tensor,
    ) -> Tensor:
        def gradient_of_block(block: Curves, params: Tensor, target: Tensor) -> Tensor:
            at_params = self.misfit.linearised(block, params, 1.0)
            at_target = self.misfit.linearised(block, target, 1.0)
            return at_params._replace(slope=at_target.slope).gradient

        for _ in range(_CORRECTIONS):
            target = system.corrected(target, by_blocks(gradient_of_block, curves, params, target))
        return target


def _least_damping(like: Tensor) -> float:
    return _LEAST_DAMPING * torch.finfo(like.dtype).eps


def _scale(here: Quadratic, bounds: Bounds | None, largest: RunningMaxima) -> Tensor:
    gradient = here.gradient
    if bounds is not None:
        gradient = gradient * bounds.free(here.params, gradient)
    prices = size_prices(here.diagonal, gradient, here.params, 2 * here.loss[:, None])
    return unit_free_scale(largest, prices)


def _is_negligible(decrease: Tensor, here: Quadratic, history: _History, points: int) -> Tensor:
    """Whether the decrease after this one would be rounding, or they have stopped shrinking."""
    ratio = (decrease / history.last_decrease).nan_to_num_(1).clamp_(_LEAST_DECREASE_RATIO, 1)
    rounding = loss_from_rounding(here.params, here.diagonal)
    rounding.add_(here.loss, alpha=torch.finfo(decrease.dtype).eps / points)
    has_stopped_shrinking = (decrease <= here.noise) & (decrease >= history.last_decrease)
    return (decrease * ratio <= rounding) | has_stopped_shrinking


def _gain_ratio(here: Quadratic, trial: Quadratic, predicted: Tensor) -> Tensor:
    """It is 1 where the step is too short for the loss to judge, and −1 for an unsound trial."""
    measured = here.loss - trial.loss
    is_within_noise = torch.maximum(predicted, -measured) <= here.noise
    is_sound = (trial.matrix.sum((1, 2)) + trial.noise < torch.inf) & (predicted >= 0)
    return (measured / predicted).masked_fill_(is_within_noise, 1).masked_fill_(~is_sound, -1)


def _after_trial(
    history: _History,
    proposal: _Proposal,
    gain_ratio: Tensor,
    is_accepted: Tensor,
) -> _History:
    factor = torch.where(is_accepted, damping_factor(gain_ratio), history.growth)
    is_informative = is_accepted & proposal.is_barely_damped
    return _History(
        damping=(history.damping * factor).clamp_min_(_least_damping(factor)),
        growth=(2 * history.growth).masked_fill_(is_accepted, _FIRST_GROWTH),
        last_decrease=torch.where(is_informative, proposal.decrease, torch.nan),
        steps=history.steps + is_accepted,
        trials=history.trials + 1,
    )
