"""What the damped search carries from one iteration to the next."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class DampingState:
    """Kept when the objective changes, and dropped after a failed search. Vectors have an entry per parameter."""

    damping: float = 0.0
    """λ. Zero until the first iteration has set it."""
    poor_gain_count: int = 0
    """How many accepted steps have had a poor gain ratio."""

    in_net: list[bool] | None = None
    """For each parameter tensor, whether it belongs to a neural net. None until that has mattered."""
    net_curvature: float = 0.0
    """The one scale of all the net's weights, in a model that has other parameters too."""
    largest_diagonal: Tensor | None = None
    """The running maximum of diag(JᵀJ)."""
    largest_magnitudes: Tensor | None = None
    """The running maximum of |x|, but zero for a parameter that began at zero."""

    objective_start: Tensor | None = None
    """The parameters at the first iteration on the latest objective, such as the latest mini-batch."""
    objective_start_damping: float = 0.0
    """λ at that iteration."""

    batch_trace: float = 0.0
    """On mini-batches, the trace of JᵀJ on a recent one, in the units of λ."""
    mean_leverage: float = 0.0
    """On recent mini-batches, the share of a random residual that the damped step would fit."""
    batches: int = 0
    """How many have had a step with momentum."""

    def has_uniform_scale(self, kind: str) -> bool:
        """Whether the damping of this kind is λI."""
        return kind == "identity" or (kind == "auto" and all(self.in_net or ()))
