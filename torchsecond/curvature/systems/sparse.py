"""By SciPy's sparse factorisation of JᵀJ, for indexed parameters on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.stored import StoredJacobian

# A factorisation may take this many products for each entry of J, which is about what conjugate gradients take.
_MOST_WORK = 5000


class SparseSystem:
    is_iterative = False

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        import scipy.sparse

        self._model, parts = model, model.jacobian.sparse
        rows = np.concatenate(
            [np.arange(p.span.start, p.span.stop).repeat(p.values.shape[1]) for p in parts]
        )
        values, columns = (
            torch.cat([getattr(p, name).flatten() for p in parts]).numpy()
            for name in ("values", "columns")
        )
        jacobian = scipy.sparse.csr_array((values, (rows, columns)), parts[0].shape)
        self._entries = len(values)
        self._gram: Any = (jacobian.T @ jacobian).tocsc()

    def is_affordable(self) -> bool:
        """Whether the factor stays sparse. Its envelope in a banded order bounds the work."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = np.argsort(reverse_cuthill_mckee(self._gram, symmetric_mode=True))
        used = np.diff(self._gram.indptr) > 0
        widths = places[used] - np.minimum.reduceat(
            places[self._gram.indices], self._gram.indptr[:-1][used]
        )
        return float(np.square(widths, dtype=float).sum()) <= _MOST_WORK * self._entries

    def diagonal(self) -> Tensor:
        return torch.from_numpy(self._gram.diagonal())

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        mask = torch.ones_like(shift) if free is None else free.to(shift.dtype)
        matrix = (
            self._gram
            if free is None
            else diags_array(mask.numpy()) @ self._gram @ diags_array(mask.numpy())
        )
        diagonal = self.diagonal() * mask
        # Rounding must not decide the step where the parameters are not determined, as by a free origin.
        shift = torch.maximum(shift, 100 * torch.finfo(shift.dtype).eps * diagonal) + (
            diagonal + shift == 0
        )
        try:
            shifted = (matrix + diags_array(shift.numpy())).tocsc()
            factor = splu(
                shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return None
        return lambda gradient=None, rows=None: (
            -torch.from_numpy(factor.solve((self._model.chosen(gradient, rows) * mask).numpy()))
        )
