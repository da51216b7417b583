"""Notices calls of `step` that spend closure calls and get nowhere.

A training loop seldom reads the status, and each of its calls may end before the convergence test
is due. So two causes are watched for across calls: a `max_eval` that is too small for any step, and
a faulty closure that makes every line search long.
"""

from dataclasses import dataclass

from torchsecond.core.result import Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.faults import find_gradient_mismatch, unrepeatable_loss
from torchsecond.core.stopping.progress import Progress
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# A search that the budget cuts short goes on in the next call, so a few idle calls are normal.
_MAX_IDLE_CALLS = 10
# With max_eval=1 no trial is ever made, so there is no reason to wait that long.
_MAX_IDLE_CALLS_WITHOUT_TRIALS = 2
# The closure is examined once the line searches have taken this many trials more than a sound
# closure needs. A lower limit would spend closure calls on sound closures more often.
_MAX_EXCESS_TRIALS = 15
# One closure call repeats the point, and at least two check the gradient.
_CALLS_TO_EXAMINE_CLOSURE = 3


@dataclass
class IdleCalls:
    """Saved in the optimizer's memory."""

    idle_calls: int = 0
    """How many calls of `step` in a row have spent `max_eval` without taking a step."""

    def are_too_many(self, max_eval: int | None) -> bool:
        limit = _MAX_IDLE_CALLS_WITHOUT_TRIALS if max_eval == 1 else _MAX_IDLE_CALLS
        return self.idle_calls >= limit


def cause_of_long_searches(objective: Objective, progress: Progress, point: Point) -> Stop | None:
    """If the recent searches have been long, look for a fault in the closure that explains it.

    If there is none, the count of excess trials starts again.
    """
    traits = objective.traits
    if traits.excess_trials <= _MAX_EXCESS_TRIALS:
        return None
    if not objective.can_afford(_CALLS_TO_EXAMINE_CLOSURE):
        return None

    second_loss = unrepeatable_loss(objective, point, progress.max_noise(objective, point))
    if second_loss is not None:
        return messages.unrepeatable(point.loss, second_loss)

    scale = progress.scale(point, objective.precision)
    # A 16-bit loss has too few digits to check a gradient against.
    if not objective.has_sixteen_bits:
        fault = find_gradient_mismatch(objective, point, scale)
        if fault is not None:
            return messages.search_failed(point, fault)
    traits.excess_trials = 0
    return None
