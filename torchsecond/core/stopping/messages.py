"""The wording of each reason to stop: the measured value, the threshold, and what to try."""

import math

from torchsecond.core.result import Status, Stop
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

HELD_BACK_BY_TF32 = (
    "Progress ended at the rounding of TF32, so the optimizer runs the closure in full float32 from here on. "
    'To do so from the start, call torch.set_float32_matmul_precision("highest") and set '
    "torch.backends.cudnn.allow_tf32 = False."
)


def _dtype(objective: Objective) -> str:
    return str(objective.traits.coarsest).removeprefix("torch.")


def _wider(objective: Objective) -> str:
    return "" if _dtype(objective) == "float64" else ", or use float64"


def within_gradient(point: Point, tolerance: float | None) -> Stop:
    limit = "zero" if tolerance is None else f"within tolerance_grad={tolerance:g}"
    return Stop(
        Status.CONVERGED,
        f"Converged to a stationary point: the gradient norm {point.grad_norm:.2e} is {limit}.",
    )


def within_change(what: str, size: float, tolerance: float, point: Point) -> Stop:
    return Stop(
        Status.CONVERGED,
        f"Converged: the {what} changed by {size:.2e}, below tolerance_change={tolerance:g}. "
        f"The gradient norm is {point.grad_norm:.2e}.",
    )


def little_left(gain: float, rounding: float, is_firm: bool, directions: int | None) -> str:
    """`directions` is how many were searched, if that was not enough to cover the gradient."""
    shape = (
        "the loss curves upwards in every direction"
        if is_firm
        else "the point is stationary, but may be a saddle"
    )
    evidence = (
        f"{shape}, and what is left to gain, {gain:.1e}, is within its rounding, {rounding:.1e}"
    )
    if directions is None:
        return evidence
    return f"{evidence}. Only {directions} directions were checked, so a narrow valley may have been missed"


def at_floor(objective: Objective, point: Point, tolerance: float | None, evidence: str) -> Stop:
    floor = f"at a gradient norm of {point.grad_norm:.2e}, {evidence}"
    if tolerance is None:
        return Stop(Status.CONVERGED, f"Converged in {_dtype(objective)}: {floor}.")
    return Stop(
        Status.STALLED,
        f"Stalled at the precision of {_dtype(objective)}, short of tolerance_grad={tolerance:g}: {floor}. "
        f"Raise tolerance_grad or leave it unset{_wider(objective)}.",
    )


def stalled(objective: Objective, point: Point, gain: float, rounding: float) -> Stop:
    left = (
        ""
        if math.isnan(gain)
        else f", yet the curvature puts the loss {gain:.1e} lower (rounding is {rounding:.1e})"
    )
    return Stop(
        Status.STALLED,
        f"Stalled at the precision of {_dtype(objective)}: no step makes progress at a gradient norm of "
        f"{point.grad_norm:.2e}{left}. Centre and scale the data, or try another method{_wider(objective)}.",
    )


def unjudged(point: Point, max_eval: int | None) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled at a gradient norm of {point.grad_norm:.2e}: no step makes progress, and max_eval={max_eval} "
        "leaves no room to tell whether this is the minimum. Raise max_eval.",
    )


def budget_too_small(point: Point, max_eval: int | None, calls: int) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled at a gradient norm of {point.grad_norm:.2e}: {calls} calls in a row have spent max_eval={max_eval} "
        "without taking a step. The start of each call costs one evaluation too. Raise max_eval.",
    )


def unchecked_step(point: Point) -> Stop:
    return Stop(
        Status.MAX_ITER,
        f"Took one fixed step from a gradient norm of {point.grad_norm:.2e}, and could not evaluate where it ended. "
        "The loss and the gradient norm are those before the step. Call again to carry on.",
    )


def overflowing_step(point: Point) -> Stop:
    return Stop(
        Status.DIVERGED,
        f"Diverged: the fixed step from a gradient norm of {point.grad_norm:.2e} overflows, and was not taken. "
        "Lower lr, or use a line search.",
    )


def stalled_on_batch(point: Point) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled on this mini-batch: no trial lowered its loss of {point.loss:.3g}, at a gradient norm of "
        f"{point.grad_norm:.2e}, and the parameters are unchanged. Go on with the next batch.",
    )


def failed(point: Point, fault: str) -> Stop:
    return Stop(
        Status.SEARCH_FAILED, f"No step found at a gradient norm of {point.grad_norm:.2e}: {fault}."
    )


def unrepeatable(first: float, second: float) -> Stop:
    return Stop(
        Status.SEARCH_FAILED,
        f"No step found: the closure gave {first:.6g} and then {second:.6g} at the same point. "
        "Draw batches and random points outside the closure, or from torch's default generator.",
    )


def unbounded(first_loss: float, point: Point) -> Stop:
    return Stop(
        Status.UNBOUNDED,
        f"Unbounded below: the loss fell from {first_loss:.3g} to {point.loss:.3g} as the parameters grew to "
        f"{point.x_norm:.2e}. Check the sign of the loss, or add weight_decay or bounds.",
    )


def diverged(first_loss: float, point: Point) -> Stop:
    return Stop(
        Status.DIVERGED,
        f"Diverged: the loss rose from {first_loss:.3g} to {point.loss:.3g}. Lower lr, or use a line search.",
    )


def by_callback(iterations: int, point: Point) -> Stop:
    return Stop(
        Status.CALLBACK,
        f"Stopped by the callback after {iterations} iterations, at a gradient norm of {point.grad_norm:.2e}. "
        "Call again to carry on.",
    )


def out_of_budget(
    status: Status, budget: int | None, point: Point, tolerance: float | None
) -> Stop:
    aim = (
        "not yet shown to be rounding error"
        if tolerance is None
        else f"against tolerance_grad={tolerance:g}"
    )
    return Stop(
        status,
        f"Out of budget: {status.value}={budget} is spent and the gradient norm is {point.grad_norm:.2e}, "
        f"{aim}. Call again to carry on, or raise {status.value}.",
    )
