"""The likelihoods whose curvature has a formula, which is faster than double backward.

With w the weight of the node's output in the loss, the curvature in the model's output is:

    A loss annotated by `losses.annotation`   w × the Fisher information, or the second derivative
    `binary_cross_entropy` of probabilities   w / (p(1 − p)), the Fisher information
    `log_softmax` of logits                   −Σw × (diag(p) − ppᵀ), with p the softmax
    `logsumexp` of logits                     w × (diag(p) − ppᵀ)
"""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.squares import with_reduced_dims
from torchsecond.graph.terms import SoftmaxTerm, Term
from torchsecond.losses.annotation import Annotation, annotation_of
from torchsecond.objective.readings import Assumptions

_LIKELIHOOD_ROLES = (Role.LOG_SOFTMAX, Role.LOGSUMEXP, Role.BCE)
# Lower bound on p(1 − p), which keeps the curvature finite at p = 0 and p = 1. torch's gradient of
# `binary_cross_entropy` uses the same bound.
_MIN_BERNOULLI_VARIANCE = 1e-12


def likelihood_input(graph: Graph, node: Node) -> GradientEdge | None:
    """The model's output that the node takes, if the node is one of these likelihoods."""
    annotation = annotation_of(node)
    if annotation is not None:
        return get_gradient_edge(annotation.output)
    if nodes.role(node) in _LIKELIHOOD_ROLES and len(graph.live_inputs(node)) == 1:
        return graph.inputs[node][0]
    return None


def read_likelihood(
    node: Node,
    edge: GradientEdge,
    weight: Tensor,
    dtype: torch.dtype,
    expected: bool,
    assumptions: Assumptions,
) -> Term | None:
    """The node's term, or None if a weight of the wrong sign makes its curvature negative.

    Args:
        edge: the model's output, from `likelihood_input`.
        weight: the loss's gradient in the node's output.
        expected: give an annotated loss its Fisher information, and not its second derivative.
    """
    annotation = annotation_of(node)
    observed = annotation is not None and not expected
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(
            [GradientEdge(node, 0)], [edge], [weight], retain_graph=True, create_graph=observed
        )
    if annotation is not None:
        curvature = _annotated_curvature(annotation, edge, weight, slope, observed)
    elif nodes.role(node) is Role.BCE:
        curvature = _bernoulli_information(node, weight)
    else:
        return _softmax_term(node, edge, weight, slope, dtype, assumptions)
    return _diagonal_term(edge, curvature, slope, dtype, assumptions)


def _diagonal_term(
    edge: GradientEdge,
    curvature: Tensor,
    slope: Tensor,
    dtype: torch.dtype,
    assumptions: Assumptions,
) -> Term | None:
    is_negative = curvature.min() < 0
    if not assumptions.holds(~is_negative):
        return None
    return Term.of_slope(edge, curvature.detach().to(dtype), slope.detach().to(dtype))


def _annotated_curvature(
    annotation: Annotation, edge: GradientEdge, weight: Tensor, slope: Tensor, observed: bool
) -> Tensor:
    """The Fisher information. With `observed`, the second derivative wherever that is positive."""
    information = annotation.information(annotation.output.detach()) * weight
    information = information.sum_to_size(slope.shape)
    if not observed:
        return information
    # The loss is entrywise, so its Hessian is diagonal and a product with ones gives all of it.
    (second_derivative,) = torch.autograd.grad(
        slope, [edge], torch.ones_like(slope), retain_graph=True
    )
    return torch.where(second_derivative > 0, second_derivative, information)


def _bernoulli_information(node: Node, weight: Tensor) -> Tensor:
    """The Fisher information in the probabilities of `binary_cross_entropy`.

    The observed curvature in p is unbounded. And if p is a sigmoid, the Fisher information gives
    exactly the Hessian in the logits.
    """
    probabilities = nodes.saved(node, "self").detach()
    entry_weights = nodes.saved(node, "weight")
    weight = weight * (1 if entry_weights is None else entry_weights)
    variance = (probabilities * (1 - probabilities)).clamp_min(_MIN_BERNOULLI_VARIANCE)
    count = probabilities.numel() if nodes.takes_mean(node) else 1
    return weight / variance / count


def _softmax_term(
    node: Node,
    edge: GradientEdge,
    weight: Tensor,
    slope: Tensor,
    dtype: torch.dtype,
    assumptions: Assumptions,
) -> SoftmaxTerm | None:
    """The term of a `log_softmax` or a `logsumexp`."""
    dims = tuple(nodes.saved_dims(node, slope.ndim))
    result = nodes.saved(node, "result").detach()
    is_log_softmax = nodes.role(node) is Role.LOG_SOFTMAX
    if is_log_softmax:
        # log_softmax(z) = z − logsumexp(z), so each entry's weight counts against the logsumexp.
        probabilities = result.exp()
        logsumexp_weight = -weight.sum(dims, keepdim=True)
    else:
        logits = nodes.saved(node, "self").detach()
        probabilities = (logits - with_reduced_dims(node, result, logits)).exp()
        logsumexp_weight = with_reduced_dims(node, weight, logits)

    diagonal = _diagonal_term(edge, logsumexp_weight * probabilities, slope, dtype, assumptions)
    if diagonal is None:
        return None
    # A loss with a logsumexp takes the true class's logit by another path, which `slope` lacks.
    has_whole_slope = is_log_softmax
    return SoftmaxTerm(
        diagonal.edges,
        diagonal.root,
        diagonal.residual,
        carries_slope=diagonal.carries_slope if has_whole_slope else False,
        probabilities=probabilities.to(dtype),
        dims=dims,
        slope=slope.detach().to(dtype) if has_whole_slope else None,
    )
