"""One iteration on a mini-batch: Levenberg and Marquardt's step with momentum.

A batch fixes the step only within the span of its own rows. So the damping draws the velocity v towards a share μ of
the last one, v₋, and not towards zero, as in SPRING (Goldshlager, Abrahamsen and Lin 2024):

1. Minimise gᵀv + vᵀGv/2 + (v − μv₋)ᵀD(v − μv₋)/2, where D = λ·diag(scale).
2. Try a quarter of lr·v, clamped to the bounds. If the batch's loss does not fall, try again without momentum and with
   more damping.
3. Change λ by a few percent, so as to hold the gain ratio a little below 1. On its own batch nearly any step looks
   good, and a single batch is poor evidence, so Nielsen's rule would be both too bold and too quick.

The batch's own curvature shrinks the step for its data but not that for a penalty, so that weight decay would act many
times too strongly. On average the two are out by a factor of one minus the mean leverage of the batch's rows, and the
penalty's gradient is multiplied by that.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.objective.readings import Reading
from torchsecond.objective.tape import Tape
from torchsecond.search.levenberg.acceptance import Accepted, accepted_trial, distance
from torchsecond.search.levenberg.bounded import destination
from torchsecond.search.levenberg.scale import damping_scale
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import LastMove
from torchsecond.search.step import Step

# The share of the velocity that is taken at lr = 1. Beside a momentum of 0.9, from 0.15 to 0.3 serve about equally.
STEP_SHARE = 0.25
# λ is steered so that the gain ratio falls this far short of 1, at lr = 1.
_TARGET_SHORTFALL = 0.06
# The same for merged squares, counting only what the model could see. What it cannot see is noise in every step.
_TARGET_SHORTFALL_ALONG_ERRORS = 0.003
# The change in log λ for a shortfall of zero, and the most after any accepted step.
_ADAPTATION_RATE = 0.05
_MAX_ADAPTATION = 0.1
# The factor on λ after a step whose first trial raised the loss, and after a failed factorisation.
_GROWTH_AFTER_REJECTION = 2
# λ stays above this many times the rounding in the trace of G. Below that it has no effect, and would drift to zero.
_LEAST_DAMPING_IN_EPSILONS = 1
# It only limits λ, so the trace is measured only once in this many batches.
_BATCHES_PER_TRACE = 16
# The leverage is estimated once in this many batches, and enters a running mean with this weight.
_BATCHES_PER_LEVERAGE = 4
_LATEST_LEVERAGE_WEIGHT = 0.25


class _Proposal(NamedTuple):
    target: Tensor
    predicted_decrease: Reading


class _Attempt(NamedTuple):
    share_of_momentum: float
    damping_factor: float


# The next batch will do as well as this one, so a few bold retreats are enough.
_ATTEMPTS = (_Attempt(1, 1), _Attempt(0, 4), _Attempt(0, 64), _Attempt(0, 4096))


def _decrease_of_share(share: float, slope: float, curvature: float) -> float:
    """The model's decrease for this share of the velocity v, from gᵀv and vᵀGv."""
    return -share * slope - share**2 * max(curvature, 0) / 2


class MiniBatchSearch:
    """The search from the point at which `matrix` was taken. It updates `state`.

    On a GPU, a trial waits once for its factorisation and once for its loss. All other numbers come with the loss,
    so those that are measured on this batch serve from the next one on.

    Args:
        last: the move on the last batch, if there was one.
    """

    def __init__(
        self,
        matrix: GaussNewtonMatrix,
        state: DampingState,
        options: Mapping[str, Any],
        momentum: float,
        last: LastMove | None,
    ) -> None:
        self._matrix = matrix
        self._objective = matrix.objective
        self._start = matrix.point
        self._state = state
        self._scale = damping_scale(options["damping"], matrix, state)
        self._has_uniform_scale = state.has_uniform_scale(options["damping"])
        self._lr = float(options["lr"])
        self._momentum = momentum
        self._last = last
        self._free = matrix.free_coordinates()
        self._trace: Reading | None = None
        self._leverage: Reading | None = None
        self._unmodelled_loss: Reading | None = None

    def step(self) -> Step | None:
        """A step that lowers the batch's loss, or None."""
        state = self._state
        state.objective_start = self._start.x
        state.objective_start_damping = state.damping
        if state.batch_trace == 0 or state.batches % _BATCHES_PER_TRACE == 0:
            self._trace = self._objective.reader.later(
                (self._matrix.rough_diagonal() / self._scale).sum()
            )
        state.batches += 1

        step = self._search()

        if self._trace is not None:
            state.batch_trace = self._trace.value
        if self._leverage is not None:
            state.mean_leverage += _LATEST_LEVERAGE_WEIGHT * (
                self._leverage.value - state.mean_leverage
            )
        return step

    def _search(self) -> Step | None:
        state = self._state
        objective = self._objective
        least_damping = (
            _LEAST_DAMPING_IN_EPSILONS * torch.finfo(self._scale.dtype).eps * state.batch_trace
        )
        damping = max(state.damping, least_damping)

        is_first_trial = True
        for attempt in _ATTEMPTS:
            proposal = self._propose(
                damping * attempt.damping_factor, self._momentum * attempt.share_of_momentum
            )
            if proposal is None:
                damping *= _GROWTH_AFTER_REJECTION
                state.damping = damping
                continue
            length = distance(objective, self._start, proposal.target)
            trial = objective.glance(
                proposal.target, lazy=False, inspect=self._measure_unmodelled_loss
            )
            predicted_decrease = proposal.predicted_decrease.value
            # If the momentum points uphill on this batch, that is no fault of λ.
            is_downhill = 0 < predicted_decrease < math.inf
            accepted = (
                accepted_trial(objective, self._start, trial, predicted_decrease)
                if is_downhill
                else None
            )
            del trial  # Its graph would be held while the next is built.

            if is_first_trial and is_downhill:
                is_first_trial = False
                factor = (
                    _GROWTH_AFTER_REJECTION
                    if accepted is None
                    else self._adaptation(predicted_decrease, accepted)
                )
                # Failures at a λ beyond the whole trace come from rounding or from kinks, which it cannot cure.
                trace = state.batch_trace if self._trace is None else self._trace.value
                state.damping = min(factor * damping, max(damping, trace))
            if accepted is not None:
                return Step(accepted.point, length.value)
        return None

    def _propose(self, damping: float, momentum: float) -> _Proposal | None:
        """None if the system needs more damping."""
        matrix = self._matrix
        start = self._start
        diagonal = damping if self._has_uniform_scale else damping * self._scale
        solver = matrix.solver(diagonal, self._free)
        if solver is None:
            return None
        gradient = start.gradient
        if self._last is None or momentum == 0:
            correction = solver()
            velocity = correction
        else:
            centre, image = self._centre(self._last, momentum)
            penalty_share = self._penalty_share(solver)
            correction = matrix.step_from(solver, centre, image, penalty_share)
            velocity = centre + correction
            if penalty_share < 1:
                gradient = gradient - (1 - penalty_share) * matrix.model.remainder

        share = STEP_SHARE * self._lr
        box = self._objective.penalties.box
        target = destination(start.x, share * velocity, box)
        if box is not None:
            return _Proposal(target, matrix.predicted_decrease(target - start.x))
        slope = start.gradient @ velocity
        # The velocity solves Gv = −gradient − D·correction, which gives vᵀGv without a product.
        curvature = -((diagonal * correction).add_(gradient) @ velocity)
        decrease = self._objective.reader.later(
            slope, curvature, combine=partial(_decrease_of_share, share)
        )
        return _Proposal(target, decrease)

    def _penalty_share(self, solver: Solver) -> float:
        """The factor on the penalties' gradient; 1 if there are none."""
        state = self._state
        if self._objective.ranks.any(not self._matrix.remainder_is_penalty):
            return 1.0
        if state.batches % _BATCHES_PER_LEVERAGE == 0:
            self._leverage = self._matrix.mean_leverage(solver, seed=state.batches)
        return 1 - state.mean_leverage

    def _centre(self, last: LastMove, momentum: float) -> tuple[Tensor, Tensor]:
        """μv₋ on the free coordinates, and J times that."""
        factor = momentum / last.share
        if self._free is None:
            return factor * last.move, factor * last.image
        centre = factor * last.move * self._free
        return centre, self._matrix.model.jacobian.times(centre)

    def _measure_unmodelled_loss(self, tape: Tape | None) -> None:
        if self._matrix.merged_outputs > 1:
            self._unmodelled_loss = self._matrix.unmodelled_loss(tape)

    def _adaptation(self, predicted_decrease: float, accepted: Accepted) -> float:
        """The factor on λ after an accepted first trial."""
        shortfall = 1 - accepted.gain_ratio
        target = _TARGET_SHORTFALL
        if self._unmodelled_loss is not None:
            # This part does not shrink beside the decrease as λ grows, so it would drive λ up for good.
            shortfall -= self._unmodelled_loss.value / predicted_decrease
            target = _TARGET_SHORTFALL_ALONG_ERRORS
        # The shortfall grows in proportion to lr. A fixed target would have λ undo what a scheduler does.
        change = _ADAPTATION_RATE * (shortfall / (target * self._lr) - 1)
        return math.exp(min(max(change, -_MAX_ADAPTATION), _MAX_ADAPTATION))
