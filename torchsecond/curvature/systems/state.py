"""What the ways of solving the damped system carry from one iteration to the next."""

from dataclasses import dataclass

from torch import Tensor

from torchsecond.curvature.diagonal import DiagonalEstimate


@dataclass
class SolverState(DiagonalEstimate):
    """Hints for the next solve. One that is out of date only costs time.

    Checkpoints hold these fields by name.
    """

    sketch_rank: int = 0
    """The rank of the Nyström preconditioner."""

    # The rest belongs to the low-rank system.
    pivot_rows: Tensor | None = None
    """The indices of the rows of J that gave the last low-rank basis its useful directions."""
    row_weights: Tensor | None = None
    """For each row of J, its weight in the next draws."""
    row_searches: int = 0
    """How many searches for a basis there have been, and so the seed of the next one's draws."""
    low_rank_failures: int = 0
    """How many consecutive searches found the rank too high."""
    low_rank_pause: int = 0
    """How many more iterations are to go without a search."""
