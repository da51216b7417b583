"""When to stop. A step is negligible beside the standard errors long before rounding hides it.

Newton's decrement −gᵀs is the squared length of the step s in the metric of the information.
Divided by the dispersion, it is the squared length in standard errors.
"""

import math

import torch
from torch import Tensor

from torchsecond.core.result import Status, Stop
from torchsecond.glm.separation import find_separation
from torchsecond.glm.solvers.line_search import Line
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.linalg.rounding import PREDICTOR_ROUNDINGS

_EPSILON = torch.finfo(torch.float64).eps
# A short step shows the optimum only if this share of the curvature along it is left at its end.
_MIN_CURVATURE_KEPT = 0.9
# Where rounding ends progress, a step that is left counts as negligible up to this many standard
# errors. No inference could tell the difference.
_NEGLIGIBLE_AT_STANDSTILL = 1e-4
# Progress has ended after this many iterations without any. L-BFGS has spells of a dozen.
_MAX_IDLE_ITERATIONS = 25

STATIONARY = Stop(Status.CONVERGED, "Converged: each coefficient meets its optimality condition.")
SEPARATED = Stop(Status.UNBOUNDED, "The data are separated.")
ON_EDGE = Stop(Status.STALLED, "Stalled: a fitted mean has reached the edge of its range.")
NO_CURVATURE = Stop(
    Status.SEARCH_FAILED,
    "No step found: the information is not finite. Rescale y, or try another link or start.",
)


def judge_step(
    objective: Objective,
    line: Line,
    curvature: Tensor,
    negligible_length: float | None,
) -> Stop | None:
    """Stop after a negligible step, provided that the curvature holds along it.

    Args:
        curvature: the expected one at the start of the line, (rows,).
        negligible_length: in standard errors, or None if the step is too rough to judge by.
    """
    if negligible_length is None:
        return None
    model = objective.model
    eta = line.start.eta
    decrement = abs(line.decrement)
    dispersion = model.rough_dispersion(eta)
    is_short = decrement < negligible_length**2 * dispersion
    if not is_short:
        # The decrement of a step that moves each η by its own rounding. In an exact fit the
        # dispersion is rounding too, so no step is short in standard errors.
        rounding = (PREDICTOR_ROUNDINGS * _EPSILON) ** 2 * float(curvature.dot(eta * eta))
        if not decrement <= rounding:
            return None

    # The decrement is also tiny where the loss only flattens out, as on separated data. There,
    # each step loses much of the curvature along it, which a step at an optimum does not.
    squared_move = line.move * line.move
    curvature_before = float(curvature.dot(squared_move))
    curvature_after = float(model.expected_curvature(eta + line.move).dot(squared_move))
    if curvature_after < _MIN_CURVATURE_KEPT * curvature_before:
        return SEPARATED if find_separation(model, eta, objective.is_penalised) else None

    if not is_short:
        reason = "the last step was within the rounding of the linear predictor"
    else:
        length = math.sqrt(decrement / dispersion)
        reason = f"the last step was {length:.1e} standard errors long"
        reason += f" (limit {negligible_length:g})"
    return Stop(Status.CONVERGED, f"Converged: {reason}.")


def judge_standstill(objective: Objective, line: Line) -> Stop:
    """The verdict where no step makes progress, from the step that was last proposed."""
    dispersion = objective.model.rough_dispersion(line.start.eta)
    negligible = max(_NEGLIGIBLE_AT_STANDSTILL**2 * dispersion, line.start.noise)
    if abs(line.decrement) <= negligible:
        return Stop(Status.CONVERGED, "Converged: rounding hides what little is left to gain.")
    return Stop(
        Status.SEARCH_FAILED,
        f"No step found: the loss should fall by {line.decrement / 2:.1e}, but does not. Check "
        "that the family's loss is smooth, or try another link or start.",
    )


class Progress:
    """Notices when neither the loss nor the gradient falls any more."""

    def __init__(self, start: Point) -> None:
        self._loss = start.loss
        self._grad_norm = start.grad_norm
        self._idle_iterations = 0

    def has_ended(self, point: Point) -> bool:
        """Record a newly accepted point, and say whether too many in a row have gained nothing."""
        self._idle_iterations += 1
        if point.loss < self._loss - point.noise:
            self._loss = point.loss
            self._idle_iterations = 0
        if point.grad_norm < self._grad_norm:
            self._grad_norm = point.grad_norm
            self._idle_iterations = 0
        return self._idle_iterations >= _MAX_IDLE_ITERATIONS
