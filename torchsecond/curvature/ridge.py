"""The *ridge*: the diagonal curvature of weight decay and of penalties on the parameters.

A term of the loss such as ‖w‖² would give the Jacobian a row for every parameter in w. Its
curvature is diagonal, so it is kept out of the Jacobian and held as a vector.
"""

import torch
from torch import Tensor

from torchsecond.graph.dependence import Graph
from torchsecond.graph.loss_reader import Loss
from torchsecond.graph.terms import Term
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point


def split_off_penalties(loss: Loss) -> tuple[list[Term], list[Term]]:
    """The terms that become rows of the Jacobian, and the penalties."""
    terms = []
    penalties = []
    for term in loss.terms:
        for piece in term.pieces(loss.graph):
            if piece.is_penalty(loss.graph):
                penalties.append(piece)
            else:
                terms.append(piece)
    return terms, penalties


def ridge_of(objective: Objective, point: Point, graph: Graph, penalties: list[Term]) -> Tensor:
    """The curvature (n,) of these penalties, averaged over the ranks, plus the weight decay."""
    ridge = torch.zeros_like(point.x)
    for term in penalties:
        # Each row of this Jacobian has the one entry ±root, so Jᵀ·root is ±diag(JᵀJ).
        jacobian = AutogradJacobian(objective, point, graph, [term])
        ridge += jacobian.transposed(term.root.flatten()).abs()
    ridge = objective.ranks.mean(ridge)
    decay = objective.penalties.decay
    return ridge if decay is None else ridge + decay
