"""Checks that the graph which a closure has recorded can give its Gauss-Newton curvature."""

from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.objective.tape import Tape


def differentiable_tape(objective: Objective, point: Point) -> Tape:
    """The record of the closure's call at `point`. Raises ValueError if it has no usable graph."""
    tape = objective.tape(point)
    if tape is not None and tape.roots and all(tensor.requires_grad for tensor in tape.parameters):
        return tape
    raise ValueError(
        "Gauss-Newton curvature is read from the loss's autograd graph, but this closure writes "
        ".grad some other way. Call loss.backward(), or use Newton, HessianFree or LBFGS."
    )


def check_graph_explains_gradient(objective: Objective, point: Point, tape: Tape) -> bool:
    """Whether the graph gives the gradient that the closure left in `.grad`. If not, warn once.

    With several ranks, this is assumed.
    """
    ranks = objective.ranks
    if not ranks.any(tape.handles_gradients) or ranks.count > 1:
        return True
    if objective.matches_closure_gradient(point, tape.gradients(objective.parameters.tensors)):
        return True
    objective.traits.warn_once(
        "edited",
        "The closure or a hook changes .grad, and Gauss-Newton curvature, which is read from the "
        "loss's graph, knows nothing of that change. Steps follow the changed gradient, but may be "
        "poor. Put any penalty in the loss or in weight_decay, and do not clip gradients.",
    )
    return False
