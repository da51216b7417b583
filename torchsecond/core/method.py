"""What passes between the loop and a method: what the method is given, and what it returns."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from torchsecond.core.options import PlainOptions
from torchsecond.core.result import Stop
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.step import Memory, Step


@dataclass
class Run:
    """What a method works with during one call of `step` or `minimize`.

    It lasts for that call only. `Progress` records the whole run, which may span many calls.
    """

    objective: Objective
    options: PlainOptions
    memory: Memory
    restarted: bool = False
    """Whether the last search failed, so that the method's memory was dropped."""
    curvature: str | None = None
    """How the method obtained second derivatives. It sets this, for `Result.curvature`."""
    is_single_iteration: bool = False
    """Whether the call allows only one iteration, as on a mini-batch."""
    is_reordered: bool = False
    """Whether the objective is the last call's, with its rows in another order."""


class LastStep(NamedTuple):
    """The convergence test's final step, with the verdict on the point at which it ends."""

    step: Step
    stop: Stop


class UncheckedStep(NamedTuple):
    """A fixed step of L-BFGS whose end this call cannot evaluate. It ends the call."""

    x: Tensor
    """(n,). Where the parameters are left, in place of the last accepted point."""


Outcome = Step | LastStep | UncheckedStep | Stop | None
"""What an iteration gives. None means that no step was found, and a Stop that none is needed."""


class Method(Protocol):
    """What the loop needs of an optimizer. `Optimizer` documents each member."""

    _never_rises: ClassVar[bool]
    _how_to_resume: str

    def _decrease_in_model(self, run: Run, point: Point) -> float: ...

    def _advance(self, run: Run, point: Point) -> Outcome: ...

    def _negative_curvature(self, run: Run, point: Point) -> Tensor | None: ...
