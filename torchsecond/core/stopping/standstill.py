"""Notices calls of `step` that cost closure calls and get nowhere. A loop of them never reads the status."""

from dataclasses import dataclass

from torchsecond.core.result import Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.faults import gradient_mismatch, repeated_loss
from torchsecond.core.stopping.progress import Progress
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# A search that the budget cuts short goes on in the next call, so a few calls without a step are no standstill.
_MOST_IDLE_CALLS = 10
# With max_eval=1 no trial is ever made, so the second call shows it.
_MOST_IDLE_CALLS_WITHOUT_TRIALS = 2
# The closure is examined once the searches have run this many trials over what a sound closure needs.
_MOST_EXCESS_TRIALS = 15


@dataclass
class IdleCalls:
    idle_calls: int = 0
    """How many calls of `step` in a row have spent `max_eval` without a step."""

    def are_too_many(self, max_eval: int | None) -> bool:
        return self.idle_calls >= (
            _MOST_IDLE_CALLS_WITHOUT_TRIALS if max_eval == 1 else _MOST_IDLE_CALLS
        )


def cause_of_long_searches(objective: Objective, progress: Progress, point: Point) -> Stop | None:
    """If the recent searches have been long, a fault of the closure that explains it.

    It takes up to three closure calls. If it finds nothing, the count of excess trials starts again.
    """
    traits = objective.traits
    if traits.excess_trials <= _MOST_EXCESS_TRIALS or not objective.can_afford(3):
        return None
    repeated = repeated_loss(objective, point, progress.most_noise(objective, point))
    if repeated is not None:
        return messages.unrepeatable(point.loss, repeated)
    scale = progress.scale(point, objective.precision)
    fault = None if objective.has_sixteen_bits else gradient_mismatch(objective, point, scale)
    if fault is not None:
        return messages.failed(point, fault)
    traits.excess_trials = 0
    return None
