"""The curvature in the few parameters that all rows of a loss share, such as a noise scale.

Such a parameter couples all the rows, so the terms that are read row by row treat it as a
constant. One more term makes up for that. Its curvature is H − JᵀJ, made positive semidefinite,
where H is the loss's exact Hessian in these parameters, and J holds their columns of the other
terms' Jacobian.
"""

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.pullback import Pullback, Pushforward
from torchsecond.graph.terms import BlockTerm, Term, Terms, join_as_table, split_table
from torchsecond.linalg.symmetric import semidefinite_root
from torchsecond.objective.tape import Tape


def shared_term(tape: Tape, indices: list[int], terms: list[Term], like: Tensor) -> Term:
    """A term with one dense block, for the curvature that `terms` lack in these parameters.

    Args:
        indices: of the shared parameters, in `tape.parameters`.
        like: a tensor with the dtype and device that the term is to have.
    """
    parameters = [tape.parameters[index] for index in indices]
    # The term's outputs are copies, so that its gradient can be told apart from the model's.
    with torch.enable_grad():
        edges = [get_gradient_edge(parameter.clone()) for parameter in parameters]
    size = sum(map(nodes.size, edges))
    other_terms = Terms(terms)
    hessian_times = Pullback(tape.gradients(parameters, create_graph=True), parameters)
    identity = like.new_ones(size).diag()
    forward = Pushforward(other_terms.edges, parameters)

    hessian_rows = []
    jacobian_columns = []
    for unit in identity:
        change = split_table(unit[None], edges)
        products = [
            torch.zeros_like(parameter) if product is None else product
            for parameter, product in zip(parameters, hessian_times(change))
        ]
        hessian_rows.append(join_as_table(products, edges, rows=1).to(like))
        jacobian_columns.append(other_terms.push(forward(change), unit))

    columns = torch.stack(jacobian_columns)
    lacking = (torch.cat(hessian_rows) - columns @ columns.mT).nan_to_num(0, 0, 0)
    root = semidefinite_root(lacking[None])
    return BlockTerm(edges, root, residual=identity.new_zeros(1, size))
