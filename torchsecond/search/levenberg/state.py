"""What the Levenberg-Marquardt searches carry from one iteration to the next."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class DampingState:
    """The damping λ·diag(scale), and the measurements from which it is chosen.

    It is kept when the objective changes, and dropped after a failed search. Each tensor has one
    entry per parameter.
    """

    damping: float = 0.0
    """λ. Zero until the first iteration has set it."""
    poor_gain_count: int = 0
    """How many accepted steps have had a poor gain ratio."""

    in_net: list[bool] | None = None
    """For each parameter tensor, whether `scale.py` counts it as a net's. None until needed."""
    net_curvature: float = 0.0
    """The one scale of all the net's weights, in a model that has other parameters too."""
    largest_diagonal: Tensor | None = None
    """The running maximum of diag(JᵀJ)."""
    largest_magnitudes: Tensor | None = None
    """The running maximum of |x|, but zero for a parameter that began at zero."""

    objective_start: Tensor | None = None
    """The parameters at the first iteration on the latest objective, such as a mini-batch."""
    objective_start_damping: float = 0.0
    """λ at that iteration."""

    neuron_scale: Tensor | None = None
    """On mini-batches, the running mean of a net's scale by neuron."""
    batch_trace: float = 0.0
    """The sum of diag(JᵀJ)/scale on a recent mini-batch. It has the units of λ."""
    batch_rows: float = 0.0
    """How many rows J has on a full mini-batch, over all ranks."""
    row_overlap: float | None = None
    """How alike the rows are, as a running mean; see `overshoot.py`. None until it is measured."""
    unexplained_share: float = 1.0
    """That mini-batch's share of noise; see `batch_damping.py`."""
    noise_damping: float = 0.0
    """The least λ, from the residuals of that mini-batch."""
    mean_leverage: float = 0.0
    """On recent mini-batches, the share of a random residual that the damped step would fit."""
    batches: int = 0
    """How many mini-batches have had the step with momentum."""
    usual_rows: float = 0.0
    """How many residuals a full mini-batch has."""

    def has_uniform_scale(self, kind: str) -> bool:
        """Whether the damping is λI, given the value of the `damping` option."""
        return kind == "identity" or (kind == "auto" and all(self.in_net or ()))
