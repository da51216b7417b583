"""Chooses the way to solve the damped system, by the shape of J, the room that there is, and the estimated cost."""

import math
from typing import Any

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
from torchsecond.jacobian.stored import StoredJacobian


def choose_system(
    model: Linearisation[Any], memory_limit: float, state: SolverState, may_approximate: bool
) -> System:
    """The cheapest system that fits into `memory_limit` bytes. All ranks choose alike.

    Args:
        may_approximate: allow a solve that leaves out the directions or the digits which the damping hides.
    """
    jacobian = model.jacobian
    ranks = model.objective.ranks
    room = memory_limit / model.gradient.element_size()
    if ranks.any(not isinstance(jacobian, StoredJacobian)):
        return SketchedSystem(model, room, state)
    if ranks.any(bool(jacobian.sparse)):
        return _system_for_sparse_rows(model)

    system, cost = _system_for_full_rank(model, room, state, may_approximate)
    if not may_approximate or ranks.any(not costs.is_low_rank_worth_trying(jacobian, cost)):
        return system
    if state.low_rank_pause > 0:
        state.low_rank_pause -= 1
        return system
    return LowRankSystem(model, system, cost, room, state)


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
    model: Linearisation[StoredJacobian], room: float, state: SolverState, may_approximate: bool
) -> tuple[System, float]:
    """The system, and the multiplications that it takes. For conjugate gradients that is unknown, and infinite here."""
    jacobian = model.jacobian
    ranks = model.objective.ranks
    columns = len(model.gradient)
    is_wide = 0 < jacobian.rows < columns and columns > FEW_PARAMETERS
    if ranks.count == 1 and is_wide and jacobian.rows**2 <= room:
        return KernelSystem(model, may_approximate), costs.kernel_cost(jacobian)
    if columns**2 <= room:
        return NormalSystem(model), costs.normal_cost(ranks.most(jacobian.rows), columns)
    return SketchedSystem(model, room, state), math.inf
