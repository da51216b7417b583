"""Products with the Jacobian J of a loss's whitened residuals, from autograd alone.

J = L·∂z/∂x, where z are the model's outputs, L the root of the loss's curvature (see `graph.terms`)
and x the parameters. Jᵀu is one backward pass. Jv, the *forward* product, is a backward pass
through that pass, and so needs double backward. This form serves any model, and is the truth
against which a stored J is checked.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.graph.dependence import Graph
from torchsecond.graph.pullback import Pullback, Pushforward, batch_size
from torchsecond.graph.terms import Term, Terms
from torchsecond.linalg.vectors import identity_rows, random_like
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# Scaling u by any of these changes how Jᵀu is rounded, which a power of two would not.
_RESCALING_FACTORS = (3, 5, 7)
# The test of double backward leaves out a column whose relative rounding error is not this many
# times below the test's tolerance. Such a column could fail the test by rounding alone.
_FORWARD_TEST_MARGIN = 100


class AutogradJacobian:
    """J at one point, whose rows are the entries of the terms' residuals, in order.

    Every method first puts the parameters at `point`, since the graph refers to their values.
    """

    def __init__(
        self, objective: Objective, point: Point, graph: Graph, terms: Sequence[Term]
    ) -> None:
        self.objective = objective
        self.point = point
        self.graph = graph
        self.terms = Terms(terms)
        self.rows = self.terms.rows
        self._parameters = objective.parameters
        self._backward = Pullback(self.terms.edges, self._parameters.tensors)

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """A key that is equal for the Jacobians of calls that differ only in their numbers."""
        shapes = tuple(term.residual.shape for term in self.terms.terms)
        return self.graph.signature, self.graph.addresses(self.terms.edges), shapes

    @cached_property
    def passes_per_batch(self) -> int:
        return batch_size(self.graph.order, self.point.x)

    @cached_property
    def _forward(self) -> Pushforward:
        self.objective.move_to(self.point)
        return Pushforward(self.terms.edges, self._parameters.tensors)

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu for a vector u, or for each row u of a matrix."""
        self.objective.move_to(self.point)
        gradients = self._backward(self.terms.pull(rows))
        return self._parameters.flatten(gradients, rows.shape[:-1])

    def times(self, vectors: Tensor) -> Tensor:
        """Jv for a vector v, or for each row v of a matrix. It needs `has_forward`."""
        forward = self._forward
        self.objective.move_to(self.point)
        changes = forward(self._parameters.split(vectors))
        return self.terms.push(changes, vectors)

    def normal_products(self, vectors: Tensor) -> Tensor:
        """JᵀJv for each row v of a matrix."""
        batches = vectors.split(self.passes_per_batch)
        return torch.cat([self.transposed(self.times(batch)) for batch in batches])

    def second_derivative(self, vector: Tensor) -> Tensor:
        """L·z″, where z″ is the second derivative of z(x + tv) in t."""
        forward = self._forward
        change = self._parameters.split(vector)
        self.objective.move_to(self.point)
        # With the seeds u, `forward.gradients` is ∇(uᵀz). Its derivative along v is ∇²(uᵀz)·v.
        with torch.enable_grad():
            hessian_times = Pullback(forward.gradients, self._parameters.tensors)
            hessian_products = hessian_times(change, create_graph=True)
        # The gradient of vᵀ∇²(uᵀz)·v in u is z″.
        second_derivatives = Pullback(hessian_products, forward.seeds)(change)
        return self.terms.push(second_derivatives, vector)

    def columns(self, indices: Tensor, by_rows: bool, batched: bool) -> Tensor:
        """The columns of J with these indices, as (rows, indices).

        Args:
            by_rows: make a backward pass for each row, and not a forward product for each column.
            batched: make several of those at once.
        """
        x = self.point.x
        batch = self.passes_per_batch if batched else 1
        if by_rows:
            blocks = [x.new_zeros(0, len(indices))]
            for start in range(0, self.rows, batch):
                unit_rows = identity_rows(start, start + batch, self.rows, x)
                blocks.append(self.transposed(unit_rows)[:, indices])
            return torch.cat(blocks)
        columns = x.new_empty(len(indices), self.rows)
        for chosen, out in zip(indices.split(batch), columns.split(batch)):
            unit_vectors = x.new_zeros(len(chosen), len(x)).scatter_(1, chosen[:, None], 1)
            out.copy_(self.times(unit_vectors))
        return columns.mT

    def rounding_error(self, rows: Tensor, product: Tensor) -> Tensor:
        """An estimate of the rounding error in each entry of `product`, which is Jᵀu for `rows`.

        It is measured by computing the product again from multiples of u. An entry may be nothing
        but rounding, as is that of a bias just before a normalisation.
        """
        differences = [
            self.transposed(factor * rows) / factor - product for factor in _RESCALING_FACTORS
        ]
        errors = torch.stack(differences).abs().amax(0)
        # So few trials may agree by chance, so no entry gets less than its parameter's median.
        raised = []
        for of_parameter in errors.split_with_sizes(self._parameters.sizes):
            median = of_parameter.sort().values[(len(of_parameter) - 1) // 2]
            raised.append(of_parameter.clamp_min(median))
        return torch.cat(raised)

    @cached_property
    def has_forward(self) -> bool:
        """Whether `times` works and is right. It is tested once for each structure of graph."""
        key = ("forward", self.structure)
        is_sound = self.objective.traits.findings.get(key)
        if is_sound is None:
            is_sound = self._passes_dot_product_test()
            self.objective.traits.remember(key, is_sound)
        return is_sound

    def _passes_dot_product_test(self) -> bool:
        """Whether uᵀ(Jv) = (Jᵀu)ᵀv for random u and v. It warns if Jv exists but is wrong."""
        tolerance = self.objective.agreement
        rows = random_like(self.point.x.new_empty(self.rows), seed=1)
        pulled = self.transposed(rows)
        # v is divided by the columns' sizes, so that each column counts alike in the test.
        column_sizes = pulled.abs() + self.transposed(random_like(rows, seed=2)).abs()
        min_sizes = _FORWARD_TEST_MARGIN * self.rounding_error(rows, pulled) / tolerance
        is_tested = column_sizes > min_sizes
        vector = torch.where(is_tested, random_like(pulled, seed=0) / column_sizes, 0)
        try:
            difference = abs(float(rows @ self.times(vector) - pulled @ vector))
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            # Some operation has no double backward.
            return False
        # Each side is a sum of random terms of size about 1, one for each column.
        if difference <= tolerance * len(self.point.x) ** 0.5:
            return True
        self.objective.traits.warn_once(
            "jacobian",
            "Autograd's double backward is wrong or NaN for this model. Using backward passes "
            "alone.",
        )
        return False
