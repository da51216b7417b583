"""What is known about a closure from its calls so far.

Finding these things out costs time, so it is done once and not at every call.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch

# Enough for a full batch and a short last one, each with its own layout and checks. Without a
# limit, a closure whose graph changes at every call would fill the memory.
_MAX_FINDINGS = 8


@dataclass
class ClosureTraits:
    """An optimizer keeps one of these between calls.

    It is not in a state_dict, as all of it can be learnt again. A pickled optimizer does hold it,
    under the names of these fields.
    """

    seen: bool = False
    """Whether a call has been inspected under a tape. That gives the next three fields."""
    coarsest: torch.dtype = torch.float64
    """The least precise dtype on the way from the parameters to the loss."""
    works_in_chunks: bool = False
    """Whether the closure calls backward() on several losses."""
    returns_other_loss: bool = False
    """Whether it returns one number and differentiates another."""
    is_outdated: bool = False
    """Whether the objective has changed since that call. A convergence test then inspects anew."""

    is_repeatable: bool | None = None
    """Whether two calls at one point agree to the bit. None until that has mattered."""
    needs_gradient_buffers: bool = False
    """Whether the closure fails if a `.grad` is None, as when it writes into one."""
    excess_trials: int = 0
    """How many more trials the recent line searches have taken than a sound closure needs."""
    has_shown_fault: bool = False
    """Whether a `step` has ended with the status SEARCH_FAILED."""

    steps_without_assumptions: int = 0
    """For how many more steps `Assumptions` are not deferred, after a deferred one was wrong."""

    findings: dict[Hashable, Any] = field(default_factory=dict)
    """A cache of what other modules have learnt about each kind of graph. It is not pickled.

    A key is a topic and a description of the graph. The topic's module knows the value's type.
    """
    warned: set[str] = field(default_factory=set)
    """The topics of the warnings that have been given."""

    def note_dtype(self, dtype: torch.dtype) -> None:
        """Lower `coarsest` to this dtype, if it is less precise."""
        if torch.finfo(dtype).eps > torch.finfo(self.coarsest).eps:
            self.coarsest = dtype.to_real()

    def remember(self, key: Hashable, finding: object) -> None:
        """Add to `findings`, and drop the oldest if there are too many."""
        self.findings[key] = finding
        if len(self.findings) > _MAX_FINDINGS:
            oldest_key = next(iter(self.findings))
            del self.findings[oldest_key]

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "findings"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The constructor supplies the fields that the pickle lacks.
        vars(self).update(vars(ClosureTraits(**state)))
