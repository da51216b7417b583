"""Finds the sparsity pattern of a linear map, from products with that map alone.

The map takes a vector and returns matrices. Input i is an *owner* of a row of one of them if that
row depends on input i. (In the main use, the inputs are the seeds of the residuals in a backward
pass, and the matrices are the gradients at the layers' outputs.)

A *colour* is a set of inputs of which no two own the same row. One product then gives the
derivatives in all the inputs of a colour, as in the method of Curtis, Powell and Reid (1974) for
sparse Jacobians. Since the pattern is not known beforehand, input i simply gets the colour i mod p,
for the first p that works. In any usual layout of a batch, the owners of a row are evenly spaced,
so a small p keeps them apart.

To find the owners within one colour:

1. Number the colour's inputs 0, 1, 2, …, and write those numbers in some base.
2. Apply the map to random positive inputs, and take the 1-norm of each row.
3. For each digit place, scale each input by 2^d, where d is its digit, and apply the map again.
   Scaling by a power of two rounds nothing. So the norm of a row with one owner grows by exactly
   2^d, which reveals that digit of the owner. Any other growth shows that it has several owners.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.rounding import OWNER_GROWTH_EPSILON_POWER
from torchsecond.linalg.vectors import random_like

LinearMap = Callable[[Tensor], Sequence[Tensor | None]]
"""From a vector to matrices of (rows, width). None stands for one that the vector never reaches."""

# What `Prober.owners` gives for a row without exactly one owner.
NO_OWNER = -1
_SEVERAL_OWNERS = -2

# Upper bound on the relative tolerance within which a row's growth counts as a power of two. The
# usual one, ε to the `OWNER_GROWTH_EPSILON_POWER`, would be too loose in half precision.
_MAX_GROWTH_TOLERANCE = 0.01
# The scale factors span the dtype's positive exponents divided by this. A wider span needs fewer
# digits, and so fewer passes, but leaves the map's own values less room before they overflow.
_EXPONENT_RANGE_DIVISOR = 4
# A base up to this marks a dtype of narrow range: float16, whose base is 3. That range leaves no
# room to treat rows near underflow as zero, so `Prober._faint_norm` stays 0.
_MAX_NARROW_BASE = 4
# Lower bound on the random inputs, so that no owner is hidden by an input near zero.
_MIN_INPUT = 0.5
# Every number of colours up to this is tried. Beyond it, only hints and some primes are.
_MAX_SMALL_COLOURS = 12


class Colouring(NamedTuple):
    """The result of a search for colours. It has succeeded if `inseparable` is empty."""

    owners: list[Tensor | None]
    """For each matrix, (colours, rows): what `Prober.owners` gives for each colour."""
    inseparable: set[int]
    """The matrices in which the last attempt found a row with several owners of one colour."""


class Prober:
    """Probes one linear map.

    Args:
        apply: the map.
        like: a vector with the length, dtype and device of the map's input.
        coarsest: the least precise dtype in which the map computes.
    """

    def __init__(self, apply: LinearMap, like: Tensor, coarsest: torch.dtype) -> None:
        self._apply = apply
        self._inputs = random_like(like, seed=2).abs_().add_(_MIN_INPUT)
        self._indices = torch.arange(len(like), device=like.device)

        limits = torch.finfo(coarsest)
        # The base in which the inputs' numbers are written (step 1 of the module's docstring).
        self._base = max(int(math.log2(limits.max)) // _EXPONENT_RANGE_DIVISOR, 2)
        # A digit d gives the factor 2^(d − offset), so that the factors lie on both sides of 1.
        self._digit_offset = self._base // 2
        self._tolerance = min(limits.eps**OWNER_GROWTH_EPSILON_POWER, _MAX_GROWTH_TOLERANCE)
        # A row this faint would lose digits to underflow when scaled down. It counts as zero.
        self._faint_norm = 0.0
        if self._base > _MAX_NARROW_BASE:
            self._faint_norm = limits.tiny / limits.eps * 2.0**self._digit_offset

    def _row_norms(self, inputs: Tensor) -> list[Tensor | None]:
        return [
            None if matrix is None else matrix.abs().sum(-1, dtype=inputs.dtype)
            for matrix in self._apply(inputs)
        ]

    def owners_per_row(self) -> list[float]:
        """For each matrix, an estimate of the number of owners that a row has.

        That is the share of the rows that one input reaches, times the number of inputs. Two
        inputs are tried, a third and two thirds of the way along, and the one that reaches fewer
        rows counts.
        """
        size = len(self._indices)
        first_norms = self._row_norms(torch.where(self._indices == size // 3, self._inputs, 0))
        second_norms = self._row_norms(torch.where(self._indices == 2 * size // 3, self._inputs, 0))
        estimates = []
        for first, second in zip(first_norms, second_norms):
            if first is None or second is None:
                estimates.append(0.0)
            else:
                reached = min(int((first > 0).sum()), int((second > 0).sum()))
                estimates.append(reached * size / max(len(first), 1))
        return estimates

    def owners(self, colour: int, colours: int) -> list[Tensor | None]:
        """For each matrix, a vector with the number of each row's owner within this colour.

        Number k stands for input k·colours + colour. A row without exactly one owner in this
        colour gets a negative number.
        """
        inputs = torch.where(self._indices % colours == colour, self._inputs, 0)
        numbers = self._indices // colours
        last_number = (len(self._indices) - 1 - colour) // colours
        norms = self._row_norms(inputs)
        reached = {index: norm for index, norm in enumerate(norms) if norm is not None}
        owners = {
            index: torch.zeros_like(norm, dtype=torch.int64) for index, norm in reached.items()
        }
        has_several = {index: ~norm.isfinite() for index, norm in reached.items()}

        # Step 3: each product reveals one digit of every row's owner.
        place_value = 1
        while place_value <= last_number:
            exponents = numbers // place_value % self._base - self._digit_offset
            scaled_norms = self._row_norms(inputs * torch.exp2(exponents.to(inputs.dtype)))
            for index, before in reached.items():
                after = scaled_norms[index]
                if after is None:
                    continue
                exponent = (after / before).log2_().nan_to_num_(0, 0, 0).round_()
                error = (after - before * exponent.exp2()).abs()
                has_several[index] |= ~(error <= self._tolerance * after)
                owners[index] += (exponent.long() + self._digit_offset) * place_value
            place_value *= self._base

        for index, owner in owners.items():
            is_invalid = has_several[index] | (owner > last_number) | (owner < 0)
            owner.masked_fill_(is_invalid, _SEVERAL_OWNERS)
            owner.masked_fill_(reached[index] <= self._faint_norm, NO_OWNER)
        return [owners.get(index) for index in range(len(norms))]

    def colouring(self, min_colours: int, max_colours: int, hints: Sequence[int] = ()) -> Colouring:
        """Search for a small number of colours with which no row has two owners of one colour.

        Args:
            hints: numbers of colours that are likely to work.
        """
        result = Colouring([], set())
        max_colours = min(max_colours, len(self._indices))
        for colours in _numbers_to_try(min_colours, max_colours, hints):
            result = self._try_colours(colours)
            if not result.inseparable:
                break
        return result

    def _try_colours(self, colours: int) -> Colouring:
        """Find each colour's owners. Give up at the first colour in which a row has several."""
        by_colour = []
        for colour in range(colours):
            owners = self.owners(colour, colours)
            inseparable = {
                index
                for index, owner in enumerate(owners)
                if owner is not None and bool((owner == _SEVERAL_OWNERS).any())
            }
            if inseparable:
                return Colouring([], inseparable)
            by_colour.append(owners)
        stacked = [
            None if of_matrix[0] is None else torch.stack(of_matrix)
            for of_matrix in zip(*by_colour)
        ]
        return Colouring(stacked, set())


def _numbers_to_try(least: int, most: int, hints: Sequence[int]) -> list[int]:
    """Ascending numbers of colours: all small ones, the hints, `most`, and some primes.

    Evenly spaced owners get different colours modulo a large enough prime, unless that prime
    divides their spacing. Each prime is about a third above the last, to keep the attempts few.
    """
    numbers = {*range(1, _MAX_SMALL_COLOURS + 1), *hints, most}
    candidate = _MAX_SMALL_COLOURS + 1
    while candidate < most:
        is_prime = all(candidate % divisor for divisor in range(2, math.isqrt(candidate) + 1))
        if is_prime:
            numbers.add(candidate)
            candidate += candidate // 3
        else:
            candidate += 1
    return sorted(number for number in numbers if min(least, most) <= number <= most)
