"""What the loop needs of a batch of problems, and of the method that solves them.

States, endpoints and results are records, as `records.py` defines them.
"""

from typing import Protocol, Self, TypeVar

from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import Rows


class Problems(Protocol):
    """The data of some independent minimisations, each in P variables."""

    @property
    def start(self) -> Tensor:
        """(problems, P)."""

    @property
    def bounds(self) -> Bounds | None: ...

    def rows(self, rows: Rows) -> Self:
        """The same data for some of the problems."""


class State(Protocol):
    """What a method carries from one round to the next."""

    @property
    def is_finished(self) -> Tensor:
        """(problems,): whether no further trial is worth making."""


ProblemsT = TypeVar("ProblemsT", bound=Problems)
ProblemsT_contra = TypeVar("ProblemsT_contra", bound=Problems, contravariant=True)
StateT = TypeVar("StateT", bound=State)
EndpointT = TypeVar("EndpointT")
EndpointT_co = TypeVar("EndpointT_co", covariant=True)
ResultT = TypeVar("ResultT")
ResultT_co = TypeVar("ResultT_co", covariant=True)


class Iteration(Protocol[ProblemsT_contra, StateT, EndpointT_co]):
    """An iteration in which no problem's result depends on any other, beyond its last digits."""

    @property
    def share_to_drop(self) -> float:
        """Finished problems leave once they are this share of the batch; with 0, at once.

        Leaving copies the state of all the others. Until then a finished problem is advanced with
        them, but its endpoint has been taken, so whatever happens to it is ignored.
        """

    def begin(self, problems: ProblemsT_contra) -> StateT:
        """The state at `problems.start`."""

    def advance(self, problems: ProblemsT_contra, state: StateT) -> StateT:
        """One round: a single trial for each problem, which it accepts or rejects."""

    def endpoint(self, state: StateT) -> EndpointT_co:
        """What a verdict needs to know of a problem that stops in this state."""


class Method(
    Iteration[ProblemsT_contra, StateT, EndpointT],
    Protocol[ProblemsT_contra, StateT, EndpointT, ResultT_co],
):
    """An iteration with its verdict."""

    def entries_per_problem(self, problems: ProblemsT_contra) -> int:
        """About how many numbers one problem needs at a time. It sets the size of a chunk."""

    def judge(self, problems: ProblemsT_contra, end: EndpointT, is_finished: Tensor) -> ResultT_co:
        """The results of a chunk. `is_finished` is False where the rounds ran out."""
