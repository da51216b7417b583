"""Chooses the way to solve the damped system, by J's form and shape, the memory and the cost.

The first of these that applies is taken:

1. J is not stored: conjugate gradients with a Nyström preconditioner.
2. J has sparse rows: a sparse factorisation if it is affordable, or else conjugate gradients.
3. J has fewer rows than columns, is on one process, and JJᵀ fits into memory: factor JJᵀ.
4. JᵀJ fits into memory: factor JᵀJ.
5. Otherwise, as in 1.

If the choice among 3 to 5 is costly, a low-rank solve is tried first and falls back to it.
"""

import math

from torchsecond.curvature.systems import costs
from torchsecond.curvature.systems.iterative import IterativeSystem
from torchsecond.curvature.systems.kernel import KernelSystem
from torchsecond.curvature.systems.low_rank import LowRankSystem
from torchsecond.curvature.systems.normal import NormalSystem
from torchsecond.curvature.systems.protocol import Linearisation, System
from torchsecond.curvature.systems.qr import FEW_PARAMETERS
from torchsecond.curvature.systems.sketched import SketchedSystem
from torchsecond.curvature.systems.sparse import SparseSystem
from torchsecond.curvature.systems.state import SolverState
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.jacobian.stored import StoredJacobian


def choose_system(
    model: Linearisation[Jacobian], memory_limit: float, state: SolverState, may_approximate: bool
) -> System:
    """The cheapest system that fits into `memory_limit` bytes. All ranks choose alike.

    Args:
        may_approximate: allow a low-rank solve, or a factor of JJᵀ in float32, where the damping
            makes the error unimportant.
    """
    ranks = model.objective.ranks
    max_entries = memory_limit / model.gradient.element_size()
    if ranks.any(not isinstance(model.jacobian, StoredJacobian)):
        return SketchedSystem(model, max_entries, state)
    stored = model.as_stored()
    jacobian = stored.jacobian
    if ranks.any(bool(jacobian.sparse)):
        return _system_for_sparse_rows(stored)

    system, cost = _system_for_full_rank(stored, max_entries, state, may_approximate)
    if not may_approximate or ranks.any(not costs.is_low_rank_worth_trying(jacobian, cost)):
        return system
    if state.low_rank_pause > 0:
        state.low_rank_pause -= 1
        return system
    return LowRankSystem(stored, system, cost, max_entries, state)


def _system_for_sparse_rows(model: Linearisation[StoredJacobian]) -> System:
    jacobian = model.jacobian
    ranks = model.objective.ranks
    is_all_sparse = not jacobian.layered and jacobian.columns is None
    if ranks.count == 1 and is_all_sparse and model.gradient.is_cpu:
        system = SparseSystem(model)
        if system.is_affordable():
            return system
    return IterativeSystem(model, ranks.mean(jacobian.rough_squares()))


def _system_for_full_rank(
    model: Linearisation[StoredJacobian],
    max_entries: float,
    state: SolverState,
    may_approximate: bool,
) -> tuple[System, float]:
    """The system and its multiplications. Those of conjugate gradients count as infinite."""
    jacobian = model.jacobian
    ranks = model.objective.ranks
    columns = len(model.gradient)
    # With few parameters JᵀJ is cheap whatever the shape, and its fallback copes with a singular J.
    is_wide = 0 < jacobian.rows < columns and columns > FEW_PARAMETERS
    if ranks.count == 1 and is_wide and jacobian.rows**2 <= max_entries:
        return KernelSystem(model, may_approximate), costs.kernel_cost(jacobian)
    if columns**2 <= max_entries:
        return NormalSystem(model), costs.normal_cost(ranks.most(jacobian.rows), columns)
    return SketchedSystem(model, max_entries, state), math.inf
