"""Reads a loss's terms from its autograd graph.

From the loss, the walk goes down through linear operations to the loss nodes. The gradient that
arrives at each is its weight, whatever sums, means and factors lay on the way.
"""

import inspect
from collections import deque
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Graph, Node, Role
from torchsecond.graph.terms import Term
from torchsecond.linalg.vectors import random_like, read
from torchsecond.losses.annotation import annotate, annotation_of
from torchsecond.objective.parameters import as_real
from torchsecond.objective.tape import Tape

_POISSON_SIGNATURE = inspect.signature(torch.nn.functional.poisson_nll_loss)
_LOSS_ROLES = (Role.LOG_SOFTMAX, Role.LOGSUMEXP, Role.MSE, Role.HUBER, Role.BCE, Role.CONVEX)
_PRODUCT_ROLES = (Role.MULTIPLY, Role.INNER_PRODUCT, Role.MATMUL)
_REWRITES = {
    Role.ABS: "Use huber_loss or smooth_l1_loss, or the l1 option of LBFGS for a penalty",
    Role.SQRT: "Minimise the sum of squares itself, which has the same minimiser as its root",
    Role.NORM: "Square the 2-norm",
    Role.POWER: "Write a power p as (r ** (p / 2)) ** 2",
    Role.EXP: "Use poisson_nll_loss or a family from torchsecond.losses",
    Role.LOG: "Use cross_entropy, binary_cross_entropy or a family from torchsecond.losses",
}


def annotate_poisson(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
    """Listens for poisson_nll_loss, which has no node of its own."""
    if func is torch.nn.functional.poisson_nll_loss:
        call = _POISSON_SIGNATURE.bind(*args, **kwargs)
        call.apply_defaults()
        output, logged, eps = (call.arguments[name] for name in ("input", "log_input", "eps"))
        share = 1 / output.numel() if call.arguments["reduction"] == "mean" else 1
        annotate(result, output, lambda z: share * (z.exp() if logged else 1 / (z + eps)))


def refuse(fault: str, rewrite: str = "Rewrite it as a sum of squares, such as r.square().sum()") -> NoReturn:
    raise ValueError(
        f"Gauss-Newton curvature needs a sum of squares or of standard losses, but {fault}. {rewrite}; "
        "or use Newton or HessianFree, which take any loss."
    )


class LossReader:
    """Finds the terms of a recorded loss. With `expected`, likelihoods give their Fisher information."""

    def __init__(self, tape: Tape, dtype: torch.dtype, expected: bool) -> None:
        self.tape = tape
        self.dtype = dtype
        self.expected = expected
        self._roots = [get_gradient_edge(root) for root in tape.roots]
        self.graph = Graph(self._roots, tape.parameters)
        self.exact = not tape.edited
        """Whether the terms account for the whole gradient."""

    def terms(self) -> list[Term]:
        found, strange = self._descend(set())
        if strange:
            # In softplus(z) − y·z or logsumexp(z) − z[y], the linear part belongs to the term.
            hosts = [node for node in found if nodes.role(node) in (Role.CONVEX, Role.LOGSUMEXP)]
            found, strange = self._descend({_key(self.graph.live_inputs(node)[0]) for node in hosts})
            self.exact = False
        for node in sorted(strange, key=lambda node: nodes.role(node) is Role.LEAF):
            if nodes.role(node) is Role.LEAF:
                refuse("a parameter enters the loss linearly")
            rewrite = [_REWRITES[nodes.role(node)]] if nodes.role(node) in _REWRITES else []
            refuse(f"the loss sums the result of `{nodes.operation(node)}`", *rewrite)
        if not found:
            refuse("its graph hides the parameters", "Pass use_reentrant=False to any checkpoint")
        weights = self.tape.gradients([GradientEdge(node, 0) for node in found])
        pairs = [(node, weight) for node, weight in zip(found, weights) if weight is not None and weight.numel()]
        terms = [self._term(node, weight) for node, weight in pairs]
        self.graph.extend([term.edge for term in terms])
        return terms

    def _descend(self, stops: set[tuple[Node, int]]) -> tuple[list[Node], list[Node]]:
        found, strange, seen = [], [], set()
        pending = deque(root for root in self._roots if root.node in self.graph.inputs)
        while pending:
            edge = pending.popleft()  # Breadth first, so that an error names the outermost operation.
            if _key(edge) in stops or (node := edge.node) in seen:
                continue
            seen.add(node)
            inputs = self.graph.live_inputs(node)
            if annotation_of(node):
                found.append(node)
            elif self.graph.is_linear(node):
                pending += inputs
            elif _is_square(node) and nodes.role(inputs[0].node) is Role.SQRT:
                pending += self.graph.live_inputs(inputs[0].node)
            elif self._is_loss(node):
                found.append(node)
            else:
                strange.append(node)
        return found, strange

    def _is_loss(self, node: Node) -> bool:
        written_out = self.graph.softplus_input(node) or self.graph.probability_under(node)
        return _is_square(node) or nodes.role(node) in _LOSS_ROLES + _PRODUCT_ROLES or written_out is not None

    def _term(self, node: Node, weight: Tensor) -> Term:
        role = nodes.role(node)
        if note := annotation_of(node):
            information = note.information(note.output.detach()) * weight
            return self._elementwise(node, get_gradient_edge(note.output), weight, information)
        if role is Role.POWER:
            return self._square(nodes.saved(node, "self"), 2 * weight)
        if role in (Role.MSE, Role.HUBER):
            return self._difference(node, weight)
        if role in _PRODUCT_ROLES:
            return self._product(node, weight)
        inputs = self.graph.live_inputs(node)
        if len(inputs) > 1 or (role is Role.BCE and self.graph.inputs[node][0] is None):
            refuse(f"the target of `{nodes.operation(node)}` depends on the parameters", "Detach the target")
        if role in (Role.LOG_SOFTMAX, Role.LOGSUMEXP):
            return self._softmax(node, inputs[0], weight)
        if probability := self.graph.probability_under(node):
            return self._log_probability(node, probability, weight)
        if role is Role.BCE:
            # Its observed curvature in p is unbounded, and behind a sigmoid the expected one is the logits'.
            p, scale = nodes.saved(node, "self").detach(), nodes.saved(node, "weight")
            information = weight * (1 if scale is None else scale) / (p * (1 - p)).clamp_min(1e-12)
            information = information / (p.numel() if nodes.takes_mean(node) else 1)
            return Term.of_slope(inputs[0], self._checked(information), self._slope(node, inputs[0], weight))
        return self._elementwise(node, self.graph.softplus_input(node) or inputs[0], weight)

    def _checked(self, curvature: Tensor) -> Tensor:
        if curvature.min() < 0:
            refuse("one of its terms has a negative weight", "Make all weights positive")
        return curvature.detach().to(self.dtype)

    def _slope(self, node: Node, edge: GradientEdge, weight: Tensor) -> Tensor:
        return torch.autograd.grad([GradientEdge(node, 0)], [edge], [weight], retain_graph=True)[0].to(self.dtype)

    def _differentiate_twice(
        self, node: Node, edge: GradientEdge, weight: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The term's slope in the output at `edge`, and the product with its Hessian there."""
        with torch.enable_grad():
            (slope,) = torch.autograd.grad([GradientEdge(node, 0)], [edge], [weight], create_graph=True)
        return slope.detach(), lambda vector: torch.autograd.grad(slope, [edge], vector, retain_graph=True)[0]

    def _elementwise(self, node: Node, edge: GradientEdge, weight: Tensor, information: Tensor | None = None) -> Term:
        if information is not None and self.expected:
            return Term.of_slope(edge, self._checked(information), self._slope(node, edge, weight))
        slope, product = self._differentiate_twice(node, edge, weight)
        curvature = product(torch.ones_like(slope))
        if information is None:
            # Far in a tail the second derivative is a difference of equal numbers.
            curvature = curvature.masked_fill(curvature.abs() <= 8 * torch.finfo(slope.dtype).eps * slope.abs(), 0)
        else:
            curvature = torch.where(curvature > 0, curvature, information)
        return Term.of_slope(edge, self._checked(curvature), slope.to(self.dtype))

    def _square(self, z: Tensor, curvature: Tensor) -> Term:
        """The term Σ curvature·|z|²/2, looking through any abs or 2-norm that made z."""
        node, role = z.grad_fn, nodes.role(z.grad_fn)
        if role is Role.DISTANCE and nodes.saved(node, "p") == 2:
            with torch.enable_grad():
                return self._square((nodes.saved(node, "self") - nodes.saved(node, "other")).abs(), curvature)
        if role is Role.ABS or (role is Role.NORM and nodes.saved(node, "ord", "p") in (2, None)):
            z = nodes.saved(node, "self")
            curvature = _unreduced(node, curvature, z) if role is Role.NORM else curvature
            if not z.is_complex():
                return self._square(z, curvature)
        elif z.is_complex() and curvature.is_complex():
            refuse("it squares a complex number", "Use r.abs() ** 2")
        if z.is_complex():
            with torch.enable_grad():
                z, curvature = as_real(z), curvature[..., None]
        root = self._checked(curvature).sqrt().expand(z.shape)
        return Term(get_gradient_edge(z), root, root * z.detach(), is_square=True)

    def _difference(self, node: Node, weight: Tensor) -> Term:
        output, target = nodes.saved(node, "self"), nodes.saved(node, "target")
        with torch.enable_grad():
            z = output - target
        weight = weight / z.numel() if nodes.takes_mean(node) else weight
        if nodes.role(node) is Role.MSE:
            return self._square(z, 2 * weight)
        # The weights of iteratively reweighted least squares, which bound Huber's loss from above.
        delta = nodes.saved(node, "delta")
        knee = nodes.saved(node, "beta") if delta is None else delta
        term = self._square(z, weight * (delta or 1) / z.detach().abs().clamp_min(knee))
        term.is_square = False
        return term

    def _softmax(self, node: Node, edge: GradientEdge, weight: Tensor) -> Term:
        dims = tuple(nodes.saved_dims(node, len(nodes.shape(edge))))
        result = nodes.saved(node, "result").detach()
        if nodes.role(node) is Role.LOG_SOFTMAX:
            probabilities, total = result.exp(), -weight.sum(dims, keepdim=True)
        else:
            z = nodes.saved(node, "self").detach()
            probabilities, total = (z - _unreduced(node, result, z)).exp(), _unreduced(node, weight, z)
            self.exact = False
        return self._softmax_term(edge, probabilities, total, dims, self._slope(node, edge, weight))

    def _softmax_term(self, edge: GradientEdge, p: Tensor, total: Tensor, dims: tuple[int, ...], slope: Tensor) -> Term:
        term = Term.of_slope(edge, self._checked(total * p), slope)
        term.probabilities, term.dims = p.to(self.dtype), dims
        return term

    def _log_probability(self, node: Node, probability: Node, weight: Tensor) -> Term:
        """Cross-entropy written out. It gets the curvature of the built-in one, which ignores any guard on p."""
        self._checked(-weight)
        edge, p = self.graph.live_inputs(probability)[0], nodes.saved(probability, "result").detach()
        slope, rate = self._slope(node, edge, weight), self._slope(node, GradientEdge(probability, 0), weight)
        if nodes.role(probability) is Role.SIGMOID:
            # The weight of −log p is −p·rate, and that of −log(1 − p) is (1 − p)·rate.
            return Term.of_slope(edge, self._checked(torch.maximum(-p * rate, (1 - p) * rate) * p * (1 - p)), slope)
        dims = tuple(nodes.saved_dims(probability, p.ndim))
        return self._softmax_term(edge, p, (p * rate).sum(dims, keepdim=True).abs(), dims, slope)

    def _product(self, node: Node, weight: Tensor) -> Term:
        """A product of two factors that both depend on the parameters: a square, or an error."""
        first, second = nodes.saved_factor(node, 0), nodes.saved_factor(node, 1)
        chains = [self._linear_chain(edge) for edge in self.graph.live_inputs(node)]
        shared = next((edge for key, edge in chains[0].items() if key in chains[1]), None)
        elementwise = nodes.role(node) is Role.MULTIPLY and first.shape == second.shape
        inner = nodes.role(node) is not Role.MULTIPLY and weight.numel() == 1
        if (elementwise or inner) and _mirrored(first, second, conjugates=nodes.operation(node) == "vdot"):
            self.exact &= shared is not None and not first.is_complex()
            return self._square(first, 2 * (weight if elementwise else weight.reshape(())).real)
        if shared is not None and not nodes.dtype(shared).is_complex:
            slope, product = self._differentiate_twice(node, shared, weight)
            curvature, vector = product(torch.ones_like(slope)), random_like(slope, 0)
            error, size = read((product(vector) - curvature * vector).abs().max(), curvature.abs().max())
            if error <= 100 * torch.finfo(slope.dtype).eps * size:
                root = self._checked(curvature).sqrt()
                return Term(shared, root, torch.where(root > 0, slope / root, 0), is_square=True)
        refuse(
            f"`{nodes.operation(node)}` multiplies two different functions of the parameters",
            "Write a quadratic form rᵀWr as (L.T @ r).square().sum(), where W = LLᵀ",
        )

    def _linear_chain(self, edge: GradientEdge) -> dict[tuple[Node, int], GradientEdge]:
        """The edge, and those below it of which it is a linear function."""
        chain = {_key(edge): edge}
        while self.graph.is_linear(edge.node) and len(inputs := self.graph.live_inputs(edge.node)) == 1:
            edge = inputs[0]
            chain[_key(edge)] = edge
        return chain


def _key(edge: GradientEdge) -> tuple[Node, int]:
    return edge.node, edge.output_nr


def _is_square(node: Node) -> bool:
    exponent = nodes.saved(node, "exponent") if nodes.role(node) is Role.POWER else None
    if isinstance(exponent, Tensor):
        return not exponent.requires_grad and bool((exponent == 2).all())
    return exponent == 2


def _mirrored(first: Tensor, second: Tensor, conjugates: bool) -> bool:
    return torch.equal(first.flatten(), (second if conjugates else second.conj()).flatten())


def _unreduced(node: Node, reduced: Tensor, original: Tensor) -> Tensor:
    """`reduced` with the dimensions that the node took from `original` put back at size one."""
    dims = nodes.saved_dims(node, original.ndim)
    return reduced.reshape([1 if dim in dims else original.shape[dim] for dim in range(-original.ndim, 0)])
