"""Chooses the way to solve the damped system, by the shape of J and the room that there is."""

from torchsecond.curvature.systems.iterative import IterativeSystem
from torchsecond.curvature.systems.kernel import KernelSystem
from torchsecond.curvature.systems.normal import NormalSystem
from torchsecond.curvature.systems.protocol import Linearisation, System
from torchsecond.curvature.systems.qr import FEW_PARAMETERS
from torchsecond.curvature.systems.sparse import SparseSystem
from torchsecond.jacobian.stored import StoredJacobian


def choose_system(model: Linearisation[StoredJacobian], memory_limit: float) -> System:
    jacobian, ranks, like = model.jacobian, model.objective.ranks, model.gradient
    room, alone = memory_limit / like.element_size(), ranks.count == 1
    if ranks.any(bool(jacobian.sparse), like):
        only_sparse = not jacobian.layered and jacobian.columns is None
        if alone and only_sparse and like.is_cpu and (system := SparseSystem(model)).is_affordable():
            return system
        return IterativeSystem(model, ranks.mean(jacobian.rough_squares()))
    if alone and 0 < jacobian.rows < len(like) > FEW_PARAMETERS and jacobian.rows**2 <= room:
        return KernelSystem(model, room)
    return NormalSystem(model) if len(like) ** 2 <= room else IterativeSystem(model)
