"""Corrects a trial step from its own residuals, so that it follows a curved valley.

The model predicts the residuals r + Js after a step s. In a curved valley the true residuals
r(x + s) differ from those. Solving the damped system again with the true ones bends the step back
into the valley. With the Gauss-Newton matrix G, the damping D and lr = 1, a *correction* is

    s ← s − (G + D)⁻¹(Jᵀr(x + s) + Ds).

J and the factorisation of G + D stay those at x, so each correction costs one forward pass. The
first one is the geodesic acceleration of Transtrum and Sethna (2012), by a finite difference.
Repeated, it is a fixed-point iteration, which Anderson's mixing speeds up.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS
from torchsecond.linalg.anderson import AndersonMixer
from torchsecond.linalg.vectors import norm_on_device, read
from torchsecond.objective.point import ForwardEvaluation
from torchsecond.objective.readings import Reading
from torchsecond.search.levenberg.bounded import destination
from torchsecond.search.levenberg.rule import GOOD_GAIN_RATIO
from torchsecond.search.levenberg.state import DampingState


class Proposal(NamedTuple):
    """A step that has not been tried yet."""

    move: Tensor
    """What is to be added to x, with `lr` included."""
    predicted_decrease: Reading
    damping: Tensor | float
    """The diagonal of D, which is λ·scale; or just λ where the scale is 1."""
    solver: Solver
    """The factorisation at that damping."""


class CorrectionLimits(NamedTuple):
    """When to stop correcting a trial."""

    max_corrections: int
    max_correction_to_step_ratio: float
    """A first correction that is longer shows that the model is no guide that far out."""
    target_gain_ratio: float
    """Corrections end once a trial has this gain ratio."""
    max_trials_of_easy_step: int = 0
    """A step that reaches that gain ratio within this many trials could have been much longer."""


class CorrectedTrial(NamedTuple):
    """The lowest of a trial and its corrections."""

    trial: ForwardEvaluation
    was_easy: bool = False
    """Whether it reached the target gain ratio so soon that λ should fall further than usual."""


# With few parameters a new factorisation is cheap, so a new iteration soon does more good.
_LIMITS_FOR_SMALL_SYSTEMS = CorrectionLimits(
    max_corrections=4,
    max_correction_to_step_ratio=0.5,
    target_gain_ratio=0.95,
)
# A costly factorisation is worth reusing for longer.
_LIMITS_FOR_LARGE_SYSTEMS = CorrectionLimits(
    max_corrections=20,
    max_correction_to_step_ratio=2.0,
    target_gain_ratio=0.95,
    max_trials_of_easy_step=8,
)
# To follow one mini-batch's valley far would only fit its noise.
_LIMITS_FOR_NEW_OBJECTIVE = CorrectionLimits(
    max_corrections=1,
    max_correction_to_step_ratio=0.5,
    target_gain_ratio=GOOD_GAIN_RATIO,
)

# A few poor gain ratios may only mean that the first λ was too low. This many show a curved valley,
# where corrections are worth their closure calls.
_POOR_GAINS_BEFORE_CORRECTING = 4
# One poor gain ratio is enough if a dense factorisation takes this many multiplications, as a
# wasted iteration then costs more than wasted corrections do.
_COSTLY_FACTORISATION = 3e9
# A correction has failed if it makes up less than this share of the gap to the predicted decrease.
_LEAST_SHARE_OF_SHORTFALL = 0.05
# Anderson's mixing does not lower the loss at every step, so one failure does not end it.
_MAX_FAILED_CORRECTIONS = 3


def are_worthwhile(matrix: GaussNewtonMatrix, state: DampingState) -> bool:
    """Whether to correct trials: the loss is a sum of squares, and has shown a curved valley."""
    rows = len(matrix.model.residual)
    multiplications = rows * min(rows, len(matrix.point.x)) ** 2
    if matrix.objective.ranks.any(multiplications >= _COSTLY_FACTORISATION):
        poor_gains_needed = 1
    else:
        poor_gains_needed = _POOR_GAINS_BEFORE_CORRECTING
    has_shown_valley = state.poor_gain_count >= poor_gains_needed
    return has_shown_valley and matrix.merged_outputs == 1 and matrix.is_sum_of_squares


def limits_for(parameter_count: int, is_new_objective: bool) -> CorrectionLimits:
    """The limits for one iteration. `is_new_objective` says that the objective just changed."""
    if is_new_objective:
        return _LIMITS_FOR_NEW_OBJECTIVE
    if parameter_count > FEW_PARAMETERS:
        return _LIMITS_FOR_LARGE_SYSTEMS
    return _LIMITS_FOR_SMALL_SYSTEMS


def length_ratio_is_within(limit: float, correction: Tensor, move: Tensor, scale: Tensor) -> bool:
    """Whether ‖correction‖ ≤ limit·‖move‖, in the norm that the damping's scale defines."""
    weights = scale.sqrt()
    correction_length, move_length = read(
        norm_on_device(correction * weights), norm_on_device(move * weights)
    )
    return correction_length <= limit * move_length


def best_corrected_trial(
    matrix: GaussNewtonMatrix,
    proposal: Proposal,
    scale: Tensor,
    lr: float,
    limits: CorrectionLimits,
) -> CorrectedTrial:
    """Try the proposal as it stands and then its corrections, and return the lowest trial.

    Args:
        scale: the damping's scale, with an entry per parameter. Lengths are measured in its norm.
        lr: the share of the damped step that the proposal takes.
    """
    objective = matrix.objective
    start = matrix.point
    box = objective.penalties.box
    predicted_decrease = proposal.predicted_decrease.value
    trial = objective.evaluate_forward(destination(start.x, proposal.move, box))
    if predicted_decrease <= objective.noise(start.loss):
        # The losses could not show whether a correction helps.
        return CorrectedTrial(trial)

    mixer = AndersonMixer(scale.sqrt())
    target_decrease = limits.target_gain_ratio * predicted_decrease
    best = trial
    trials = 1
    failures = 0
    while trials <= limits.max_corrections and failures < _MAX_FAILED_CORRECTIONS:
        if start.loss - best.loss >= target_decrease:
            break
        if math.isnan(trial.loss) or not objective.can_afford(1):
            break

        move = trial.x - start.x
        correction = matrix.correction(proposal.solver, trial, proposal.damping * move, lr)
        if correction is None:
            break
        max_ratio = limits.max_correction_to_step_ratio
        if trials == 1 and not length_ratio_is_within(max_ratio, correction, proposal.move, scale):
            break
        move = mixer.next(move, move + correction)
        del trial  # Otherwise its graph would stay in memory while the next is built.
        trial = objective.evaluate_forward(destination(start.x, move, box))
        trials += 1

        shortfall = predicted_decrease - max(start.loss - best.loss, 0)
        if not trial.loss < best.loss - _LEAST_SHARE_OF_SHORTFALL * shortfall:
            failures += 1
        if trial.loss < best.loss:
            best = trial

    has_reached_target = start.loss - best.loss >= target_decrease
    was_easy = has_reached_target and trials <= limits.max_trials_of_easy_step
    return CorrectedTrial(best, was_easy)
