"""Each problem's Hessian at one point, and Newton's step by it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.systems import DenseSystems, IterativeSystems, dot, times
from torchsecond.linalg.rounding import LOSS_NOISE_ROUNDINGS, NEGLIGIBLE_MOVE_ROUNDINGS
from torchsecond.linalg.vectors import random_like
from torchsecond.minima.problems import Point, Problems

# Beyond this many variables, conjugate gradients take fewer products than the whole Hessian does.
MOST_DENSE_VARIABLES = 100
# The most products for one Newton step by conjugate gradients. A solve that needs more counts as
# not definite.
_MOST_PRODUCTS = 250
# In a difference, a variable near zero moves as if it had this share of the others' size.
_SHARE_OF_TYPICAL_SIZE = 0.1


class Hessians:
    """By autograd; or by differences of gradients, where autograd has none or none that is finite.

    Attributes:
        error: the relative error of the products so far. Differences that serve only a few
            problems do not raise it, as no problem may affect another.
    """

    def __init__(self, problems: Problems, x: Tensor, trusts_autograd: bool) -> None:
        self._problems = problems
        self._x = x.detach().requires_grad_()
        self._gradient = None
        self.error = problems.epsilon
        if trusts_autograd:
            self._gradient = problems.gradient_with_graph(self._x)

    def times(self, vectors: Tensor) -> Tensor:
        """Each Hessian times its row of `vectors`."""
        images = self._by_autograd(vectors)
        if images is None:
            self.error = self._problems.epsilon ** (2 / 3)  # That of a central difference.
            return self.by_differences(self._problems, self._x.detach(), vectors)
        faulty = (~images.isfinite().all(1)).nonzero()[:, 0]
        if len(faulty):
            x = self._x.detach()[faulty]
            images = images.index_copy(
                0, faulty, self.by_differences(self._problems.rows(faulty), x, vectors[faulty])
            )
        return images

    def _by_autograd(self, vectors: Tensor) -> Tensor | None:
        """The products, or None if autograd is not trusted or has no second derivative."""
        if self._gradient is None:
            return None
        if not self._gradient.requires_grad:  # f is linear in x.
            return torch.zeros_like(vectors)
        try:
            (images,) = torch.autograd.grad(
                self._gradient, self._x, vectors, retain_graph=True, materialize_grads=True
            )
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            self._gradient = None
            return None
        return images

    @staticmethod
    def by_differences(problems: Problems, x: Tensor, vectors: Tensor) -> Tensor:
        """Each Hessian at x times its row of `vectors`, by a difference of gradients.

        The difference is central, or one-sided where f is not finite on the other side.
        """
        typical_size = x.abs().mean(1, keepdim=True).clamp_max(1)
        typical_size = typical_size.masked_fill(typical_size == 0, 1)
        sizes = x.abs() + _SHARE_OF_TYPICAL_SIZE * typical_size
        # The cube root of epsilon balances a central difference's truncation and rounding.
        relative_length = (vectors / sizes).abs().amax(1, keepdim=True)
        length = (problems.epsilon ** (1 / 3) / relative_length).nan_to_num(1, 1)
        ahead = problems.evaluate(x + length * vectors)
        behind = problems.evaluate(x - length * vectors)
        images = (ahead.gradient - behind.gradient) / (2 * length)
        is_central = (ahead.is_finite() & behind.is_finite())[:, None]
        if not is_central.all():
            here = problems.evaluate(x).gradient
            change = torch.where(
                ahead.is_finite()[:, None], ahead.gradient - here, here - behind.gradient
            )
            images = torch.where(is_central, images, change / length)
        return images.nan_to_num(0, 0, 0)

    def dense(self) -> Tensor:
        """(problems, P, P). The problems are independent, so one product gives a row of each."""
        x = self._x
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        matrices = torch.stack([self.times(row.expand_as(x)) for row in identity], 1)
        return torch.lerp(matrices, matrices.mT, 0.5)


def sizes_of(x: Tensor, start: Tensor, epsilon: float) -> Tensor:
    """(problems, P): each variable's size, which is never zero.

    It is |x| + √ε·|start|, so a variable that tends to zero keeps one. Where both are zero, it is
    the problem's largest size, or else 1.
    """
    sizes = torch.add(x.abs(), start.abs(), alpha=epsilon**0.5)
    largest = sizes.amax(1, keepdim=True)
    return torch.where(sizes > 0, sizes, largest.masked_fill(largest == 0, 1))


class NewtonStep(NamedTuple):
    """How much lower each loss could go from a point, whatever the variables' units."""

    vector: Tensor
    """Newton's, with every curvature taken as positive."""
    predicted_decrease: Tensor
    """What that step should take off the loss."""
    rounding: Tensor
    """The least decrease that counts: the loss's own rounding, and what rounding x adds to it."""
    negative_curvature: Tensor
    """A direction that clearly curves downwards, or zeros."""
    is_definite: Tensor
    """Whether the loss clearly curves upwards in every direction that was seen."""

    def is_short(self, sizes: Tensor, epsilon: float) -> Tensor:
        """Whether the step would change only the last half of the digits of numbers this large."""
        return (self.vector.abs() <= epsilon**0.5 * sizes).all(1)


class QuadraticModels:
    """Each problem's second-order model, with the Hessian at `point`."""

    def __init__(self, problems: Problems, point: Point, is_dense: bool) -> None:
        self._problems = problems
        epsilon = problems.epsilon
        self._sizes = sizes_of(point.x, problems.start, epsilon)
        hessians = Hessians(problems, point.x, not problems.function.traits.has_custom_function)
        free = problems.free(point)
        self._systems: DenseSystems | IterativeSystems
        if is_dense:
            matrices = hessians.dense()
            slopes = point.gradient.abs() + times(matrices.abs(), self._sizes)
            least = self._least_curvatures(point, slopes)
            self._systems = DenseSystems(matrices, free, hessians.error, least, drops_flat=False)
        else:
            least = self._least_curvatures(point, point.gradient.abs())
            self._systems = IterativeSystems(
                hessians.times, free, least, epsilon**0.5, _MOST_PRODUCTS
            )

    def _least_curvatures(self, point: Point, slopes: Tensor) -> Tensor:
        """(problems, P): the curvature by which to scale a variable whose own is less.

        A curvature that is zero, or is only rounding, would give an absurd unit. So the floor is
        the sum of two curvatures that rounding could account for:

        - ε·slope/size, from the gradient's rounding.
        - The loss's rounding over size², with a size of at least 1, divided by √ε. Scaled by this,
          a curvature that is only such rounding stays below √ε, and so is not taken as negative.

        Args:
            slopes: (problems, P), how large the gradient's entries get as x moves by its sizes.
        """
        epsilon = self._problems.epsilon
        rounding = LOSS_NOISE_ROUNDINGS * epsilon * point.loss.abs()
        noise = rounding[:, None] / self._sizes.clamp_min(1).square()
        return epsilon * slopes / self._sizes + noise / epsilon**0.5

    def newton_step(self, point: Point) -> NewtonStep:
        """From the point of the Hessian, or from one very near it."""
        epsilon = self._problems.epsilon
        gradient = self._problems.free_gradient(point)
        right_sides = -gradient
        has_slope = gradient.any(1, keepdim=True)
        if isinstance(self._systems, IterativeSystems):
            # Conjugate gradients see no curvature at all from a right side of zero.
            probe = random_like(gradient[0], 0) * self._systems.diagonal.sqrt()
            right_sides = torch.where(has_slope, right_sides, probe)
        step, negative_curvature, is_definite = self._systems.solve(right_sides)
        step = torch.where(has_slope, step, 0)
        # dot(shifts, shifts) is about what an error in the last bits of x adds to the loss.
        shifts = NEGLIGIBLE_MOVE_ROUNDINGS * epsilon * self._sizes * self._systems.diagonal.sqrt()
        rounding = LOSS_NOISE_ROUNDINGS * epsilon * point.loss.abs() + dot(shifts, shifts)
        return NewtonStep(step, -dot(gradient, step) / 2, rounding, negative_curvature, is_definite)
