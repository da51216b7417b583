"""Levenberg and Marquardt's method on a batch of curves, by the optimizer's rules for damping.

A fit is always at an accepted point, `here`, and has proposed a *target*: the parameters to try
next. In each round, every fit:

1. makes a *trial*: it evaluates its loss and its Jacobian J at the target;
2. takes the gain ratio: the decrease in the loss over the one that its quadratic model predicted;
3. if that is high enough, moves there and adapts λ by Nielsen's (1999) rule, or else stays and
   raises λ (`history.py`);
4. proposes the next target, here + v. The step v solves (G + D)v = −g (`damped.py`), with the
   gradient g, G = JᵀJ and the damping D = λ·diag(scale) (`damping_scale.py`);
5. finishes if that step is not worth a trial (`ending.py`), or if it meets a user's tolerance.

All fits of a batch have made the same number of trials. As that grows, three costly measures begin:

- The fits learn the curvature of kinks, and add it to G (`kinks.py`).
- Each target is *corrected*: moved by further solves with the residuals that are found there. That
  bends the step along a curved valley.
- A Jacobian that the user's function supplies is checked once against finite differences.

In shapes, P counts the parameters and M the points of a curve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.records import where_rows
from torchsecond.curves import stopping
from torchsecond.curves.all_fits import is_known_for_all
from torchsecond.curves.damped import DampedSystem, Quadratic
from torchsecond.curves.damping_scale import Scale, are_all_steps_small, scale_at
from torchsecond.curves.data import Curves, by_blocks
from torchsecond.curves.ending import decide_ending
from torchsecond.curves.history import (
    History,
    Proposal,
    after_success,
    first_history,
    where_accepted,
    with_kink_update,
)
from torchsecond.curves.kinks import learn_from_trial
from torchsecond.curves.misfit import CHECKED_FITS, Misfit
from torchsecond.curves.options import Tolerances
from torchsecond.curves.verdict import Endpoint, Fits, judged
from torchsecond.search.levenberg.rule import FIRST_DAMPING
from torchsecond.search.step import MIN_GAIN_RATIO

# A smooth fit from a fair start is over by then, and is spared the cost of looking for kinks.
_TRIALS_BEFORE_KINKS = 8
# Most fits are over by then. The others lie in curved valleys, where a correction earns its cost.
_TRIALS_BEFORE_CORRECTING = 15
# The corrections of each target. Each costs a call of the user's function.
_CORRECTIONS = 2
# A wrong Jacobian would spend the whole budget, so that of a fit which lasts so long is checked.
_TRIALS_BEFORE_CHECKING = 20
# A robust loss's curvature is at least this share of that of reweighted least squares.
_LEAST_CURVATURE_SHARE = 0.01
# A fit holds about this many P × P matrices at a time: G here and at the trial, the curvature of
# its kinks, and the factors.
_MATRICES_PER_FIT = 4


class _State(NamedTuple):
    """The fits between two rounds."""

    here: Quadratic
    """The quadratic model at the last accepted point."""
    scale: Scale
    history: History
    proposal: Proposal
    has_arrived: Tensor
    """(fits,): whether the proposed step is the last one worth taking."""
    meets_tolerance: Tensor | None
    """(fits,): whether the fit meets a tolerance that the user gave. None if none was given."""
    is_finished: Tensor
    """(fits,): whether it stops, for either reason or because no step can succeed."""


@dataclass(frozen=True)
class CurveSolver:
    """The method that `curve_fit` gives to `batch/loop.py`.

    The loop calls `begin`, and then `advance` for each round. It takes the `endpoint` of a fit that
    has finished or run out of trials, and at last has `judge` turn the endpoints into results.
    """

    misfit: Misfit
    tolerances: Tolerances
    absolute_sigma: bool
    # The loop drops finished fits once they are this share of the batch. Here it does so at once,
    # as evaluating a curve costs far more than copying its state.
    share_to_drop: float = 0.0

    def entries_per_problem(self, curves: Curves) -> int:
        """A measure of one fit's memory, by which the loop sizes its chunks."""
        matrix_entries = curves.start.shape[-1] ** 2
        return max(curves.y.shape[-1], _MATRICES_PER_FIT * matrix_entries)

    def begin(self, curves: Curves) -> _State:
        """Evaluate the starting points, and propose the first targets."""
        history = first_history(curves.start)
        here = self._quadratic(curves, curves.start, history.damping)
        scale = scale_at(here, curves.bounds, last=None)
        return self._propose(curves, here, scale, history)

    def advance(self, curves: Curves, state: _State) -> _State:
        """One round: steps 1 to 5 above."""
        here = state.here
        proposal = state.proposal
        before = state.history
        if before.trials == _TRIALS_BEFORE_CHECKING and not self.misfit.by_differences:
            few = slice(CHECKED_FITS)
            # If J is wrong this raises, and `derivatives.py` repeats the fits with differences.
            self.misfit.check_jacobian(curves.rows(few), here.params[few])

        trial = self._quadratic(curves, proposal.target, before.damping)
        gain_ratio = self._gain_ratio(here, trial, proposal.decrease)
        is_accepted = gain_ratio > MIN_GAIN_RATIO

        # Update every fit as if its trial were accepted, and then undo that for the rejected ones.
        history = after_success(before, proposal, gain_ratio)
        reached = trial
        if not is_known_for_all(is_accepted):
            history = where_accepted(is_accepted, history, before)
            reached = where_rows(is_accepted, trial, here)

        if history.trials > _TRIALS_BEFORE_KINKS:
            points = curves.y.shape[-1]
            update = learn_from_trial(
                history.kink_curvature, here, trial, gain_ratio, proposal.squared_length, points
            )
            history = with_kink_update(history, before, update)

        # Early on, small steps mean that the fits are all but over, so the scale needs no update.
        # In a fit that lasts they may be a crawl along a valley, over which the scale does change.
        scale = state.scale
        keeps_scale = before.trials < _TRIALS_BEFORE_KINKS and are_all_steps_small(here, proposal)
        if not keeps_scale:
            scale = scale_at(reached, curves.bounds, scale.largest)
        return self._propose(curves, reached, scale, history)

    def endpoint(self, state: _State) -> Endpoint:
        """Where each fit ends if it stops now.

        A fit that has arrived still has a proposed step, which is too short for the loss to judge.
        It takes that step without a trial, provided that the steps are shrinking.
        """
        proposal = state.proposal
        history = state.history
        is_taken = state.has_arrived & (proposal.decrease < history.last_decrease)
        meets_tolerance = state.meets_tolerance
        if meets_tolerance is None:
            meets_tolerance = torch.zeros_like(is_taken)
        return Endpoint(
            params=torch.where(is_taken[:, None], proposal.target, state.here.params),
            iterations=history.steps + is_taken,
            trials=torch.full_like(history.steps, history.trials),
            meets_tolerance=meets_tolerance,
            kink_curvature=history.kink_curvature,
        )

    def judge(self, curves: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
        """Each fit's status and covariance, from `verdict.py`."""

        def judge_block(block: Curves, end: Endpoint, is_finished: Tensor) -> Fits:
            return judged(self.misfit, block, end, is_finished, self.absolute_sigma)

        return by_blocks(judge_block, curves, end, is_finished)

    def _quadratic(self, curves: Curves, params: Tensor, damping: Tensor) -> Quadratic:
        """Each fit's quadratic model at `params`, (fits, P).

        `damping` is λ, as (fits,), and matters only for a robust loss. That loss's own curvature
        may be zero or negative, so it is raised to a share of the curvature of reweighted least
        squares. The share is 1 while λ is at least its first value, as that is the safer far from
        the minimum. It then falls in proportion to λ.
        """

        def of_block(block: Curves, params: Tensor, damping: Tensor) -> Quadratic:
            least_curvature: Tensor | float = 1.0
            if self.misfit.loss != "linear":
                relative_damping = damping[:, None] / FIRST_DAMPING
                least_curvature = relative_damping.clamp(_LEAST_CURVATURE_SHARE, 1)
            linear = self.misfit.linearised(block, params, least_curvature)
            weighted = linear.weighted_jacobian  # (fits, P, M)
            matrix = torch.bmm(weighted, weighted.mT)
            return Quadratic(params, linear.loss, linear.noise, linear.gradient, matrix)

        return by_blocks(of_block, curves, params, damping)

    def _gain_ratio(self, here: Quadratic, trial: Quadratic, predicted: Tensor) -> Tensor:
        """(fits,): the measured decrease over the `predicted` one, with two exceptions.

        - It is 1, which accepts, if neither the predicted decrease nor any rise exceeds the loss's
          rounding. The ratio would then mean nothing.
        - It is −1, which rejects, if the trial is not finite or a rise was predicted.
        """
        measured = here.loss - trial.loss
        is_within_noise = torch.maximum(predicted, -measured) <= here.noise
        # The noise is finite only if the loss and the curve are.
        is_sound = (trial.noise < torch.inf) & (predicted >= 0.0)
        # Differences that are not finite reject the trial. If the function's own Jacobian is not,
        # the trial may stand: the fit then ends there, and is repeated with differences.
        if self.misfit.by_differences:
            is_sound &= trial.diagonal.sum(-1) < torch.inf
        gain_ratio = (measured / predicted).masked_fill_(is_within_noise, 1)
        return gain_ratio.masked_fill_(~is_sound, -1)

    def _propose(self, curves: Curves, here: Quadratic, scale: Scale, history: History) -> _State:
        """Steps 4 and 5 above: the state at `here`, with each fit's next target."""
        may_be_on_kink = history.trials > _TRIALS_BEFORE_KINKS
        model = here
        if may_be_on_kink:
            model = here._replace(matrix=here.matrix + history.kink_curvature)
        system = DampedSystem(model, curves.bounds, scale.values, history.damping)
        target = system.target()

        move = target - here.params
        decrease = model.predicted_decrease(move)
        squared_length = torch.linalg.vecdot(move * scale.values, move)
        # The decrease is vᵀGv/2 + vᵀDv, where vᵀDv = λ·squared_length. The step is *barely damped*
        # if the first part is the larger, so that decrease − 2vᵀDv ≥ 0, or if λ is near its floor.
        is_barely_damped = torch.addcmul(decrease, history.damping, squared_length, value=-2) >= 0
        is_barely_damped |= history.is_at_least_damping
        proposal = Proposal(target, decrease, squared_length, is_barely_damped)

        points = curves.y.shape[-1]
        has_arrived, is_finished = decide_ending(here, history, proposal, points, may_be_on_kink)
        meets_tolerance = None
        if self.tolerances.are_given:
            meets_tolerance = stopping.meets_tolerance(
                self.tolerances, model, curves.bounds, scale.values
            )
            is_finished = is_finished | meets_tolerance

        if history.trials >= _TRIALS_BEFORE_CORRECTING:
            corrected = self._corrected(curves, system, here.params, target)
            # The last step of a fit that has arrived gets no trial, so it is left as it is.
            target = torch.where(has_arrived[:, None], target, corrected)
            proposal = proposal._replace(target=target)
        return _State(here, scale, history, proposal, has_arrived, meets_tolerance, is_finished)

    def _corrected(
        self,
        curves: Curves,
        system: DampedSystem,
        params: Tensor,
        target: Tensor,
    ) -> Tensor:
        """The target, (fits, P), after its corrections.

        Each solves `system` again for the gradient Jᵀr, with the residuals r at the latest target
        but J at `params`. The state does not hold J, so it is computed again.
        """

        def jacobian_of_block(block: Curves, params: Tensor) -> Tensor:
            return self.misfit.linearised(block, params, least_curvature=1.0).jacobian

        jacobian = by_blocks(jacobian_of_block, curves, params)
        for _ in range(_CORRECTIONS):
            # (fits, M): r, or for another loss than squares its derivative in the curve's values.
            slopes = by_blocks(self.misfit.slopes, curves, target)
            gradient = torch.bmm(jacobian, slopes[..., None])[..., 0]
            target = system.corrected(target, gradient)
        return target
