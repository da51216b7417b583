"""Corrects a trial step from its own residuals, so that it follows a curved valley.

The model predicts the residuals r + Js after a step s. The trial's true residuals differ from those, and solving the
damped system for them, on the factorisation already made, bends the step. The first such correction is the geodesic
acceleration of Transtrum and Sethna (2012). Repeated, it is a fixed-point iteration, which Anderson's mixing speeds
up. Each correction costs one forward pass. At lr = 1 the iteration is s ← s − (G + D)⁻¹(Jᵀr(x + s) + Ds), with J
held at x.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS
from torchsecond.linalg.anderson import AndersonMixer
from torchsecond.linalg.vectors import norm_on_device, read
from torchsecond.objective.point import Glance
from torchsecond.objective.readings import Reading
from torchsecond.search.levenberg.bounded import destination
from torchsecond.search.levenberg.rule import GOOD_GAIN_RATIO
from torchsecond.search.levenberg.state import DampingState


class Proposal(NamedTuple):
    """A step that has not been tried yet."""

    move: Tensor
    predicted_decrease: Reading
    damping: Tensor | float
    """λ·scale."""
    solver: Solver
    """The factorisation at that damping."""


class CorrectionLimits(NamedTuple):
    max_corrections: int
    max_correction_to_step_ratio: float
    """A first correction that is longer shows that the model is no guide that far out."""
    target_gain_ratio: float
    """Corrections end once a trial has this gain ratio."""
    max_trials_of_easy_step: int = 0
    """A step that reaches that gain ratio within this many trials could have been much longer."""


class CorrectedTrial(NamedTuple):
    trial: Glance
    was_easy: bool = False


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

# A few poor gain ratios only set the damping. More show a curved valley, where corrections earn their cost.
_POOR_GAINS_BEFORE_CORRECTING = 4
# One poor gain ratio is enough if a dense factorisation takes this many multiplications.
_COSTLY_FACTORISATION = 3e9
# A correction has failed if it makes up less than this share of the gap to the predicted decrease.
_LEAST_SHARE_OF_SHORTFALL = 0.05
_MAX_FAILED_CORRECTIONS = 3


def are_worthwhile(matrix: GaussNewtonMatrix, state: DampingState) -> bool:
    """Whether the loss is a sum of squares, and has shown a curved valley."""
    rows = len(matrix.model.residual)
    multiplications = rows * min(rows, len(matrix.point.x)) ** 2
    if matrix.objective.ranks.any(multiplications >= _COSTLY_FACTORISATION):
        poor_gains_needed = 1
    else:
        poor_gains_needed = _POOR_GAINS_BEFORE_CORRECTING
    return state.poor_gain_count >= poor_gains_needed and matrix.has_plain_residuals


def limits_for(parameter_count: int, is_new_objective: bool) -> CorrectionLimits:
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
    """Try the proposal as it stands and then its corrections, and return the lowest."""
    objective = matrix.objective
    start = matrix.point
    predicted = proposal.predicted_decrease.value
    trial = objective.glance(destination(start.x, proposal.move, objective.penalties.box))
    if predicted <= objective.noise(start.loss):
        return CorrectedTrial(trial)

    mixer = AndersonMixer(scale.sqrt())
    target_decrease = limits.target_gain_ratio * predicted
    best = trial
    trials = 1
    failures = 0
    while trials <= limits.max_corrections and not start.loss - best.loss >= target_decrease:
        if (
            failures >= _MAX_FAILED_CORRECTIONS
            or math.isnan(trial.loss)
            or not objective.can_afford(1)
        ):
            break

        move = trial.x - start.x
        correction = matrix.correction(proposal.solver, trial, proposal.damping * move, lr)
        if correction is None:
            break
        longest = limits.max_correction_to_step_ratio
        if trials == 1 and not length_ratio_is_within(longest, correction, proposal.move, scale):
            break
        move = mixer.next(move, move + correction)
        del trial  # Its graph would be held while the next is built.
        trial = objective.glance(destination(start.x, move, objective.penalties.box))
        trials += 1

        shortfall = predicted - max(start.loss - best.loss, 0)
        if not trial.loss < best.loss - _LEAST_SHARE_OF_SHORTFALL * shortfall:
            failures += 1
        if trial.loss < best.loss:
            best = trial
    has_reached_target = start.loss - best.loss >= target_decrease
    return CorrectedTrial(
        best, was_easy=has_reached_target and trials <= limits.max_trials_of_easy_step
    )
