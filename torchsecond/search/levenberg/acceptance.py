"""Decides whether a trial of Levenberg and Marquardt's method is kept."""

from typing import NamedTuple

from torch import Tensor

from torchsecond.linalg.vectors import norm_on_device
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import ForwardEvaluation, Point
from torchsecond.objective.readings import Reading
from torchsecond.search.paths import has_moved, trapezoid_change
from torchsecond.search.ray import resolved_change
from torchsecond.search.step import MIN_GAIN_RATIO


class Accepted(NamedTuple):
    """A trial that is kept."""

    point: Point
    gain_ratio: float
    """The decrease in the loss over the decrease that the model predicted."""


def distance(objective: Objective, start: Point, x: Tensor) -> Reading:
    """‖x − start‖. On a GPU it reaches the host with the next transfer."""
    return objective.reader.later(norm_on_device(x - start.x))


def accepted_trial(
    objective: Objective, start: Point, trial: ForwardEvaluation, predicted_decrease: float
) -> Accepted | None:
    """The trial with its gradient, or None if its gain ratio is too low.

    Even a rise within rounding is refused, and that is done before the trial's backward pass.

    Args:
        trial: an evaluation of the loss, whose backward pass may not have run yet.
        predicted_decrease: what the model expects of the trial. It must be positive.
    """
    change = trial.loss - start.loss
    if not change <= 0:
        return None
    end = objective.complete(trial)
    if not end.finite or not has_moved(start, end):
        return None
    noise = objective.noise(start.loss)
    if -change <= noise:
        # The losses differ only by rounding, so the gradients at both ends measure the change.
        change_by_gradients = float(trapezoid_change(objective, start, end))
        change = resolved_change(change, change_by_gradients, noise)
    gain_ratio = -change / predicted_decrease
    if gain_ratio > MIN_GAIN_RATIO:
        return Accepted(end, gain_ratio)
    return None
