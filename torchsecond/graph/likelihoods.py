"""The losses that have a rule of their own, because it is faster or gives the expected information."""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.squares import unreduced
from torchsecond.graph.terms import SoftmaxTerm, Term
from torchsecond.losses.annotation import annotation_of
from torchsecond.objective.readings import Assumptions


def likelihood_input(graph: Graph, node: Node) -> GradientEdge | None:
    """The model's output, if the node is such a loss."""
    if note := annotation_of(node):
        return get_gradient_edge(note.output)
    named = nodes.role(node) in (Role.LOG_SOFTMAX, Role.LOGSUMEXP, Role.BCE)
    return graph.inputs[node][0] if named and len(graph.live_inputs(node)) == 1 else None


def read_likelihood(
    node: Node,
    edge: GradientEdge,
    weight: Tensor,
    dtype: torch.dtype,
    expected: bool,
    assumptions: Assumptions,
) -> Term | None:
    """The node's term, given the loss's gradient in its output. None if a weight has the wrong sign."""
    note, role = annotation_of(node), nodes.role(node)
    observed = note is not None and not expected
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(
            [GradientEdge(node, 0)], [edge], [weight], True, create_graph=observed
        )
    if note is not None:
        curvature = (note.information(note.output.detach()) * weight).sum_to_size(slope.shape)
        if observed:
            (bend,) = torch.autograd.grad(slope, [edge], torch.ones_like(slope), retain_graph=True)
            curvature = torch.where(bend > 0, bend, curvature)
    elif role is Role.BCE:
        # Its observed curvature in p is unbounded, and behind a sigmoid the expected one is the logits'.
        p, scale = nodes.saved(node, "self").detach(), nodes.saved(node, "weight")
        curvature = weight * (1 if scale is None else scale) / (p * (1 - p)).clamp_min(1e-12)
        curvature = curvature / (p.numel() if nodes.takes_mean(node) else 1)
    else:
        dims, result = (
            tuple(nodes.saved_dims(node, slope.ndim)),
            nodes.saved(node, "result").detach(),
        )
        if role is Role.LOG_SOFTMAX:
            p, total = result.exp(), -weight.sum(dims, keepdim=True)
        else:
            z = nodes.saved(node, "self").detach()
            p, total = (z - unreduced(node, result, z)).exp(), unreduced(node, weight, z)
        curvature = total * p
    if not assumptions.holds(~(curvature.min() < 0)):
        return None
    term = Term.of_slope(edge, curvature.detach().to(dtype), slope.detach().to(dtype))
    if note is not None or role is Role.BCE:
        return term
    # Beside a logsumexp, the loss takes the true class's logit by another way.
    has_whole_slope = role is Role.LOG_SOFTMAX
    return SoftmaxTerm(
        term.edges,
        term.root,
        term.residual,
        term.carries_slope if has_whole_slope else False,
        probabilities=p.to(dtype),
        dims=dims,
        slope=slope.detach().to(dtype) if has_whole_slope else None,
    )
