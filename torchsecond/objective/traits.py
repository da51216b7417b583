"""What the calls of a closure have shown so far. Finding out costs time, so it is not done at every call."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch

# Enough for a full batch and a short one, each with its own layout and checks.
_MOST_FINDINGS = 8


@dataclass
class ClosureTraits:
    """None of it is in a state_dict, as all of it can be learnt again."""

    seen: bool = False
    """Whether a call has been watched, for the next three fields."""
    coarsest: torch.dtype = torch.float64
    """The least precise dtype on the way from the parameters to the loss."""
    works_in_chunks: bool = False
    returns_other_loss: bool = False
    """Whether it returns another number than it differentiates."""
    is_outdated: bool = False
    """Whether the objective has changed since that call. No verdict may rest on outdated traits."""

    is_repeatable: bool | None = None
    """Whether two calls at one point agree to the bit; None until that has mattered."""
    needs_gradient_buffers: bool = False
    """Whether it fails if a `.grad` is None, as when it writes into one."""
    excess_trials: int = 0
    """By how many trials the recent line searches have been longer than a sound closure's are."""
    has_shown_fault: bool = False
    """Whether a `step` has ended in a failed search."""

    steps_without_assumptions: int = 0
    """For how many more steps each condition on its graph is read at once, since one that was assumed has failed."""

    findings: dict[Any, Any] = field(default_factory=dict)
    """What was learnt of each kind of graph. It is not pickled."""
    warned: set[str] = field(default_factory=set)

    def notice(self, dtype: torch.dtype) -> None:
        if torch.finfo(dtype).eps > torch.finfo(self.coarsest).eps:
            self.coarsest = dtype.to_real()

    def remember(self, key: Any, finding: Any) -> None:
        self.findings[key] = finding
        if len(self.findings) > _MOST_FINDINGS:
            del self.findings[next(iter(self.findings))]

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "findings"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(ClosureTraits(**state)))
