"""The wording of each reason to stop: the measured value, the threshold, and what to try.

A function that returns a `Stop` also chooses its status. One that returns a string gives a clause
for another message.
"""

import math

from torchsecond.core.result import Status, Stop
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

HELD_BACK_BY_TF32 = (
    "Progress ended at the rounding of TF32, so the optimizer runs the closure in full float32 "
    'from here on. To do so from the start, call torch.set_float32_matmul_precision("highest") '
    "and set torch.backends.cudnn.allow_tf32 = False."
)


def _dtype_name(objective: Objective) -> str:
    return str(objective.traits.coarsest).removeprefix("torch.")


def _float64_advice(objective: Objective) -> str:
    return "" if _dtype_name(objective) == "float64" else ", or use float64"


# A tolerance is met, or only rounding error is left.


def within_gradient(point: Point, tolerance: float | None) -> Stop:
    limit = "zero" if tolerance is None else f"within tolerance_grad={tolerance:g}"
    return Stop(
        Status.CONVERGED,
        f"Converged to a stationary point: the gradient norm {point.grad_norm:.2e} is {limit}.",
    )


def within_change(what: str, change: float, tolerance: float, point: Point) -> Stop:
    """`what` is "loss" or "parameters"."""
    return Stop(
        Status.CONVERGED,
        f"Converged: the {what} changed by {change:.2e}, below tolerance_change={tolerance:g}. "
        f"The gradient norm is {point.grad_norm:.2e}.",
    )


def at_precision_limit(
    objective: Objective, point: Point, tolerance: float | None, evidence: str
) -> Stop:
    """The dtype allows no better point. That is a stall if a `tolerance_grad` is still unmet.

    `evidence` comes from `only_rounding_left` or `about_to_underflow`.
    """
    dtype = _dtype_name(objective)
    finding = f"at a gradient norm of {point.grad_norm:.2e}, {evidence}"
    if tolerance is None:
        return Stop(Status.CONVERGED, f"Converged in {dtype}: {finding}.")
    return Stop(
        Status.STALLED,
        f"Stalled at the precision of {dtype}, short of tolerance_grad={tolerance:g}: {finding}. "
        f"Raise tolerance_grad or leave it unset{_float64_advice(objective)}.",
    )


def only_rounding_left(
    decrease: float, rounding: float, curves_upwards: bool, directions_searched: int | None
) -> str:
    """The evidence of the convergence test. The last two arguments come from its model."""
    if curves_upwards:
        curvature = "the loss curves upwards in every direction"
    else:
        curvature = "the point is stationary, but may be a saddle"
    evidence = (
        f"{curvature}, and what is left to gain, {decrease:.1e}, "
        f"is within its rounding, {rounding:.1e}"
    )
    if directions_searched is None:
        return evidence
    return (
        f"{evidence}. Only {directions_searched} directions were checked, "
        "so a narrow valley may have been missed"
    )


def about_to_underflow(point: Point) -> str:
    return f"the loss {point.loss:.2e} is about to underflow"


# No step makes progress, and the closure is not at fault.


def stalled(objective: Objective, point: Point, decrease: float, rounding: float) -> Stop:
    """`decrease` is what the quadratic model predicts, or NaN if there is no prediction."""
    prediction = ""
    if not math.isnan(decrease):
        prediction = (
            f", yet the curvature puts the loss {decrease:.1e} lower (rounding is {rounding:.1e})"
        )
    return Stop(
        Status.STALLED,
        f"Stalled at the precision of {_dtype_name(objective)}: no step makes progress at a "
        f"gradient norm of {point.grad_norm:.2e}{prediction}. Centre and scale the data, or try "
        f"another method{_float64_advice(objective)}.",
    )


def stalled_on_batch(point: Point) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled on this mini-batch: no trial lowered its loss of {point.loss:.3g}, at a gradient "
        f"norm of {point.grad_norm:.2e}, and the parameters are unchanged. Go on with the next "
        "batch.",
    )


def zero_learning_rate() -> Stop:
    return Stop(Status.STALLED, "Stalled: lr is 0, so no step can be taken. Raise lr.")


def no_budget_for_test(point: Point, max_eval: int | None) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled at a gradient norm of {point.grad_norm:.2e}: no step makes progress, and "
        f"max_eval={max_eval} leaves no room to tell whether this is the minimum. Raise max_eval.",
    )


def no_budget_for_step(point: Point, max_eval: int | None, idle_calls: int) -> Stop:
    return Stop(
        Status.STALLED,
        f"Stalled at a gradient norm of {point.grad_norm:.2e}: {idle_calls} calls in a row have "
        f"spent max_eval={max_eval} without taking a step. The start of each call costs one "
        "evaluation too. Raise max_eval.",
    )


# The closure is at fault.

LOSS_NOT_FINITE = (
    "the loss is NaN or infinite just downhill. Keep the parameters in its domain with lower= and "
    "upper="
)
GRADIENT_NOT_FINITE = (
    "the loss is finite just downhill, but its gradient is NaN or infinite. Look for a root, "
    "logarithm or power at zero, also in a branch of where(), and guard its input or leave those "
    "rows out"
)


def gradient_mismatch(predicted_change: float, actual_change: float) -> str:
    return (
        f"the gradient predicts a change of {predicted_change:.2e} where the loss changes by "
        f"{actual_change:.2e}. The closure returns another loss than it differentiates, or its "
        "gradient is wrong, or the loss has a kink here; try check_gradient"
    )


def search_failed(point: Point, fault: str) -> Stop:
    """`fault` is one of the three clauses above."""
    return Stop(
        Status.SEARCH_FAILED, f"No step found at a gradient norm of {point.grad_norm:.2e}: {fault}."
    )


def unrepeatable(first_loss: float, second_loss: float) -> Stop:
    return Stop(
        Status.SEARCH_FAILED,
        f"No step found: the closure gave {first_loss:.6g} and then {second_loss:.6g} at the same "
        "point. Draw batches and random points outside the closure, or from torch's default "
        "generator.",
    )


# The loss or the parameters run away.


def unbounded(first_loss: float, point: Point) -> Stop:
    return Stop(
        Status.UNBOUNDED,
        f"Unbounded below: the loss fell from {first_loss:.3g} to {point.loss:.3g} as the "
        f"parameters grew to {point.x_norm:.2e}. Check the sign of the loss, or add weight_decay "
        "or bounds.",
    )


def diverged(first_loss: float, point: Point) -> Stop:
    return Stop(
        Status.DIVERGED,
        f"Diverged: the loss rose from {first_loss:.3g} to {point.loss:.3g}. Lower lr, or use a "
        "line search.",
    )


def overflowing_step(point: Point) -> Stop:
    return Stop(
        Status.DIVERGED,
        f"Diverged: the fixed step from a gradient norm of {point.grad_norm:.2e} overflows, and "
        "was not taken. Lower lr, or use a line search.",
    )


# The call ends, but the run can go on. `how_to_resume` says how, as a sentence without its stop.


def unchecked_step(point: Point, how_to_resume: str) -> Stop:
    return Stop(
        Status.MAX_ITER,
        f"Took one fixed step from a gradient norm of {point.grad_norm:.2e}, and could not "
        "evaluate where it ended. The loss and the gradient norm are those before the step. "
        f"{how_to_resume}.",
    )


def by_callback(iterations: int, point: Point, how_to_resume: str) -> Stop:
    return Stop(
        Status.CALLBACK,
        f"Stopped by the callback after {iterations} iterations, at a gradient norm of "
        f"{point.grad_norm:.2e}. {how_to_resume}.",
    )


def out_of_budget(
    status: Status, budget: int | None, point: Point, tolerance: float | None, how_to_resume: str
) -> Stop:
    """`status` is MAX_ITER or MAX_EVAL, whose values are also the names of the options."""
    if tolerance is None:
        target = "not yet shown to be rounding error"
    else:
        target = f"against tolerance_grad={tolerance:g}"
    return Stop(
        status,
        f"Out of budget: {status.value}={budget} is spent and the gradient norm is "
        f"{point.grad_norm:.2e}, {target}. {how_to_resume}, or raise {status.value}.",
    )
