"""Solves the damped system by SciPy's sparse factorisation of JᵀJ + diag(shift), on the CPU.

This suits a J whose rows each touch a few parameters, as in a pose graph. SciPy has no sparse
Cholesky factorisation, so SuperLU is run in its symmetric mode, with pivots from the diagonal.
"""

import numpy as np
import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.rounding import SPARSE_SHIFT_ROUNDINGS

# The multiplications that a factorisation may take for each entry of J. That is about what
# conjugate gradients, the alternative, would take.
_MAX_MULTIPLICATIONS_PER_ENTRY = 5000


class SparseSystem:
    """A `System` for one process, whose J consists of sparse rows alone."""

    is_iterative = False

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        import scipy.sparse

        self._model = model
        parts = model.jacobian.sparse
        # J's entries as triples of row, column and value. Those that share a place are summed.
        rows = [
            np.arange(part.span.start, part.span.stop).repeat(part.values.shape[1])
            for part in parts
        ]
        values = torch.cat([part.values.flatten() for part in parts]).numpy()
        columns = torch.cat([part.columns.flatten() for part in parts]).numpy()
        jacobian = scipy.sparse.csr_array((values, (np.concatenate(rows), columns)), parts[0].shape)
        self._entry_count = len(values)
        self._normal_matrix = (jacobian.T @ jacobian).tocsc()

    def is_affordable(self) -> bool:
        """Whether the factor is likely to stay sparse enough to beat conjugate gradients.

        Reorder JᵀJ to a narrow band. A column's width is the distance from its first entry to the
        diagonal. A factor in that order fills in only within those widths, so the sum of their
        squares estimates the work.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        matrix = self._normal_matrix
        positions = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        has_entries = np.diff(matrix.indptr) > 0
        column_starts = matrix.indptr[:-1][has_entries]
        first_positions = np.minimum.reduceat(positions[matrix.indices], column_starts)
        widths = positions[has_entries] - first_positions
        multiplications = float(np.square(widths, dtype=float).sum())
        return multiplications <= _MAX_MULTIPLICATIONS_PER_ENTRY * self._entry_count

    def diagonal(self) -> Tensor:
        return torch.from_numpy(self._normal_matrix.diagonal())

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        """As `System.factor`. The shift is raised to the rounding of JᵀJ's diagonal if need be."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix = self._normal_matrix
        if free is None:
            mask = torch.ones_like(shift)
        else:
            mask = free.to(shift.dtype)
            matrix = diags_array(mask.numpy()) @ matrix @ diags_array(mask.numpy())
        diagonal = self.diagonal() * mask
        min_shift = SPARSE_SHIFT_ROUNDINGS * torch.finfo(shift.dtype).eps * diagonal
        # A row that is all zeros gets a 1 on the diagonal.
        shift = torch.maximum(shift, min_shift).masked_fill(diagonal + shift == 0, 1)
        try:
            # These options order by minimum degree, and always pivot on the diagonal.
            factor = splu(
                (matrix + diags_array(shift.numpy())).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # The matrix is singular.
            return None

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            free_gradient = self._model.total_gradient(gradient, rows) * mask
            return -torch.from_numpy(factor.solve(free_gradient.numpy()))

        return solve
