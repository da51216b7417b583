"""One iteration on a mini-batch: the Levenberg-Marquardt step with momentum.

A batch determines the step only within the span of its own rows of J. So the damping draws the
velocity v towards a share μ of the last one, v₋, and not towards zero, as in SPRING (Goldshlager,
Abrahamsen and Lin 2024). With the gradient g and the Gauss-Newton matrix G:

1. Minimise gᵀv + vᵀGv/2 + (v − μv₋)ᵀD(v − μv₋)/2, where D = λ·diag(scale); see `scale.py`.
2. Try a quarter of lr·v, clamped to the bounds. If the batch's loss does not fall, try again
   without momentum and with more damping.
3. Adapt λ for the next batch; see `batch_damping.py`.

A short batch, such as an epoch's last, has its λ multiplied by the usual number of rows over its
own. Under a mean, each of its rows would otherwise pull that many times as hard as any other row.

Weight decay needs a correction. The batch's own curvature shrinks the step for its data, but not
the step for a penalty, so that the penalty would act many times too strongly. On average the data's
step is shrunk by one minus the mean leverage of the batch's rows, which is the share of a residual
that the damped step fits. The penalty's gradient is multiplied by the same factor.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.linalg.vectors import random_like
from torchsecond.objective.readings import Reading
from torchsecond.objective.tape import Tape
from torchsecond.search.levenberg import batch_damping
from torchsecond.search.levenberg.acceptance import Accepted, accepted_trial, distance
from torchsecond.search.levenberg.bounded import destination
from torchsecond.search.levenberg.scale import damping_scale, scale_by_neuron, suits_scale_by_neuron
from torchsecond.search.levenberg.settings import Settings
from torchsecond.search.levenberg.state import DampingState
from torchsecond.search.levenberg.stream import LastMove
from torchsecond.search.step import Step

# The share of the velocity that is taken at lr = 1. With a momentum of 0.9, any from 0.15 to 0.3
# serves about equally well.
STEP_SHARE = 0.25
# The usual number of rows is the largest so far, multiplied by this at each batch. So after a
# lasting change to smaller batches, the factor on λ fades.
_USUAL_ROWS_DECAY = 0.95
# diag(JᵀJ) sets the scale by neuron and the limits of λ. These change fast only at first. So the
# diagonal is measured on a few early batches, and from then on at a fixed interval.
_EARLY_BATCHES_WITH_DIAGONAL = (1, 2, 4, 8)
_BATCHES_PER_DIAGONAL = 16
# An estimate of the leverage costs a solve and is noisy. So one is made in this many batches, and
# it enters a running mean with this weight.
_BATCHES_PER_LEVERAGE = 4
_LATEST_LEVERAGE_WEIGHT = 0.25


class _System(NamedTuple):
    """G + D at one λ."""

    solver: Solver
    damping: Tensor | float
    """The diagonal of D; or just λ where the scale is 1."""


class _Velocity(NamedTuple):
    """The solution v of step 1. All are (parameters,)."""

    whole: Tensor
    fresh: Tensor
    """v − μv₋, which is an ordinary damped step from x + μv₋."""
    solved_gradient: Tensor
    """g, but with the penalties' part weakened as it was in the solve."""


class _Proposal(NamedTuple):
    """A step that has not been tried yet."""

    target: Tensor
    """The parameters at its end."""
    predicted_decrease: Reading


class _Attempt(NamedTuple):
    """The factors on μ and λ for one trial."""

    momentum_factor: float
    damping_factor: float


# The trials for one batch. They are few, as it costs no more to go on to the next batch. So the
# damping grows fast: each retry's λ is 4, 16 and then 64 times the one before.
_ATTEMPTS = (
    _Attempt(momentum_factor=1, damping_factor=1),
    _Attempt(momentum_factor=0, damping_factor=4),
    _Attempt(momentum_factor=0, damping_factor=64),
    _Attempt(momentum_factor=0, damping_factor=4096),
)


def _decrease_of_share(share: float, slope: float, curvature: float) -> float:
    """The model's decrease for the move share·v, from `slope` = gᵀv and `curvature` = vᵀGv."""
    return -share * slope - share**2 * max(curvature, 0) / 2


def _mean_leverage(matrix: GaussNewtonMatrix, solver: Solver, seed: int) -> Reading:
    """The share of a random residual that the damped step would fit, from 0 to 1.

    That is the mean diagonal entry of J(G + D)⁻¹Jᵀ, by Hutchinson's estimate.
    """
    objective = matrix.objective
    probe = random_like(matrix.model.residual, seed).sign_()
    image = matrix.model.jacobian.times(solver(None, probe))
    fitted, total = objective.ranks.mean(torch.stack([-probe @ image, probe @ probe]))
    return objective.reader.later((fitted / total).nan_to_num(0).clamp(0, 1))


class MiniBatchSearch:
    """The step with momentum from the point at which `matrix` was taken. It updates `state`.

    On a GPU, a trial with a dense solver waits once for its factorisation and once for its loss.
    All other numbers come with the loss. So the limits of λ and the leverage that are measured on
    this batch shape the step only from the next batch on.

    Args:
        momentum: μ.
        last: the move on the last batch, if there was one, and its image under this batch's J.
    """

    def __init__(
        self,
        matrix: GaussNewtonMatrix,
        state: DampingState,
        settings: Settings,
        momentum: float,
        last: LastMove | None,
    ) -> None:
        self._matrix = matrix
        self._objective = matrix.objective
        self._start = matrix.point
        self._state = state
        self._scale = damping_scale(settings.damping, matrix, state)
        self._has_uniform_scale = state.has_uniform_scale(settings.damping)
        self._scales_by_neuron = suits_scale_by_neuron(settings.damping, matrix, state)
        self._lr = settings.lr
        self._momentum = momentum
        self._last = last
        self._free = matrix.free_coordinates()
        # A merged row counts once for each output in it. All ranks must take the same λ.
        own_rows = len(matrix.model.residual) * matrix.merged_outputs
        rows = max(matrix.objective.ranks.most(own_rows), 1)
        self._usual_rows = max(rows, _USUAL_ROWS_DECAY * state.usual_rows)
        self._short_batch_factor = self._usual_rows / rows
        # Each of these stays None unless it is measured on this batch.
        self._limits: batch_damping.Limits | None = None
        self._leverage: Reading | None = None
        self._unmodelled_loss: Reading | None = None

    def step(self) -> Step | None:
        """A step that lowers the batch's loss, or None."""
        state = self._state
        # If the full search takes over and finds that this move did harm, it goes above this λ.
        state.objective_start = self._start.x
        state.objective_start_damping = state.damping
        state.usual_rows = self._usual_rows

        matrix = self._matrix
        diagonal = matrix.rough_diagonal() if self._is_diagonal_due() else None
        if self._scales_by_neuron:
            self._scale = scale_by_neuron(matrix, state, diagonal, self._short_batch_factor)
        if diagonal is not None:
            self._limits = batch_damping.measure_limits(
                matrix, diagonal, self._scale, self._short_batch_factor, seed=state.batches
            )
        state.batches += 1

        step = self._search()

        if self._limits is not None:
            self._limits.save(state)
        if self._leverage is not None:
            deviation = self._leverage.value - state.mean_leverage
            state.mean_leverage += _LATEST_LEVERAGE_WEIGHT * deviation
        return step

    def _is_diagonal_due(self) -> bool:
        state = self._state
        lacks_scale = self._scales_by_neuron and state.neuron_scale is None
        is_early = state.batches in _EARLY_BATCHES_WITH_DIAGONAL
        is_periodic = state.batches % _BATCHES_PER_DIAGONAL == 0
        return is_early or is_periodic or lacks_scale or state.batch_trace == 0

    def _search(self) -> Step | None:
        """Make the attempts in turn.

        The first that points downhill adapts λ for the next batch, and any failed factorisation
        raises it. An attempt's own factor on λ is not kept, as one batch is poor evidence.
        """
        state = self._state
        objective = self._objective
        damping = batch_damping.present_damping(
            state, self._scale.dtype, STEP_SHARE, self._momentum
        )

        has_adapted_damping = False
        for attempt in _ATTEMPTS:
            momentum = self._momentum * attempt.momentum_factor
            factor = self._short_batch_factor * attempt.damping_factor
            system = self._factor(damping * factor)
            if system is None:
                damping *= batch_damping.GROWTH_AFTER_REJECTION
                state.damping = damping
                continue

            proposal = self._propose(system, self._velocity(system.solver, momentum))
            length = distance(objective, self._start, proposal.target)
            # Nearly every trial is accepted, so its backward pass is not deferred.
            trial = objective.evaluate_forward(
                proposal.target, lazy=False, inspect=self._measure_unmodelled_loss
            )
            predicted_decrease = proposal.predicted_decrease.value
            accepted = None
            # Momentum may point uphill on this batch. Such a trial says nothing of λ.
            if 0 < predicted_decrease < math.inf:
                accepted = accepted_trial(objective, self._start, trial, predicted_decrease)
                if not has_adapted_damping:
                    self._adapt_damping(damping, predicted_decrease, trial.loss, accepted)
                    has_adapted_damping = True
            del trial  # Otherwise its graph would stay in memory while the next is built.

            if accepted is not None:
                return Step(accepted.point, length.value)
        return None

    def _factor(self, damping: float) -> _System | None:
        """The system at this λ, or None if that is too small for it to be factored."""
        diagonal: Tensor | float
        if self._scales_by_neuron:
            diagonal = damping * self._scale
            solver = self._matrix.solver_by_neuron(damping, self._scale)
        else:
            diagonal = damping if self._has_uniform_scale else damping * self._scale
            solver = self._matrix.solver(diagonal, self._free)
        return None if solver is None else _System(solver, diagonal)

    def _velocity(self, solver: Solver, momentum: float) -> _Velocity:
        """Step 1, at this μ."""
        model = self._matrix.model
        gradient = self._start.gradient
        if self._last is None or momentum == 0:
            # This takes the penalties' whole gradient, so that it is sure to point downhill.
            step = solver()
            return _Velocity(whole=step, fresh=step, solved_gradient=gradient)

        carried, carried_image = self._carried_velocity(self._last, momentum)
        penalty_share = self._penalty_share(solver)
        # At x + μv₋, the model's gradient is Jᵀ·residual + remainder, with these two.
        residual = model.residual + carried_image
        remainder = None
        if self._objective.ranks.any(model.has_remainder):
            remainder = penalty_share * model.remainder + self._matrix.ridge * carried
        fresh = solver(remainder, residual)
        if penalty_share < 1:
            gradient = gradient - (1 - penalty_share) * model.remainder
        return _Velocity(carried + fresh, fresh, gradient)

    def _propose(self, system: _System, velocity: _Velocity) -> _Proposal:
        """The trial of step 2, with the decrease that the model predicts for it."""
        start = self._start
        share = STEP_SHARE * self._lr
        box = self._objective.penalties.box
        target = destination(start.x, share * velocity.whole, box)
        if box is not None:
            return _Proposal(target, self._matrix.predicted_decrease(target - start.x))

        slope = start.gradient @ velocity.whole
        # The velocity solves −Gv = solved_gradient + D·fresh, which gives vᵀGv without a product.
        # From a low-rank or iterative solver that is an estimate, which the trial then tests.
        negated_image = (system.damping * velocity.fresh).add_(velocity.solved_gradient)
        curvature = -(negated_image @ velocity.whole)
        combine = partial(_decrease_of_share, share)
        return _Proposal(target, self._objective.reader.later(slope, curvature, combine=combine))

    def _carried_velocity(self, last: LastMove, momentum: float) -> tuple[Tensor, Tensor]:
        """μv₋ on the free coordinates, (parameters,), and J times that, (rows,)."""
        # The last move was `last.share` times v₋.
        factor = momentum / last.share
        if self._free is None:
            return factor * last.move, factor * last.image
        carried = factor * last.move * self._free
        return carried, self._matrix.model.jacobian.times(carried)

    def _penalty_share(self, solver: Solver) -> float:
        """The factor on the part of the gradient that is not Jᵀr; 1 unless that is all penalties.

        Now and then this also measures the leverage.
        """
        state = self._state
        if self._objective.ranks.any(not self._matrix.remainder_is_penalty):
            return 1.0
        if state.batches % _BATCHES_PER_LEVERAGE == 0:
            self._leverage = _mean_leverage(self._matrix, solver, seed=state.batches)
        return 1 - state.mean_leverage

    def _measure_unmodelled_loss(self, tape: Tape | None) -> None:
        """Queue the part of a trial's loss that merged rows cannot model, to come with the loss."""
        if self._matrix.merged_outputs > 1:
            self._unmodelled_loss = self._matrix.unmodelled_loss(tape)

    def _adapt_damping(
        self, damping: float, predicted_decrease: float, loss: float, accepted: Accepted | None
    ) -> None:
        """Set λ for the next batch from a trial's loss. `accepted` is None if it was rejected."""
        state = self._state
        unmodelled_loss = self._unmodelled_loss
        outcome = batch_damping.TrialOutcome(
            predicted_decrease,
            decrease=self._start.loss - loss,
            gain_ratio=None if accepted is None else accepted.gain_ratio,
            unmodelled_loss=None if unmodelled_loss is None else unmodelled_loss.value,
        )
        trace = state.batch_trace if self._limits is None else self._limits.trace.value
        state.damping = batch_damping.next_damping(damping, outcome, trace, self._lr)
