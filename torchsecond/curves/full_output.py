"""The three further values that SciPy's `curve_fit` returns with `full_output=True`."""

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.statuses import CODES
from torchsecond.core.result import Status
from torchsecond.curves.data import Curves, by_blocks
from torchsecond.curves.fitted import CurveFit
from torchsecond.curves.misfit import Misfit
from torchsecond.curves.verdict import Fits

# MINPACK's codes. An unidentified fit is at a minimum too, which is all that its code 1 says.
_MINPACK_CODES = {
    Status.CONVERGED: 1,
    Status.UNIDENTIFIED: 1,
    Status.MAX_ITER: 5,
    Status.STALLED: 6,
    Status.INVALID_DATA: 0,
}


def full_output_of(fit: CurveFit, misfit: Misfit, curves: Curves, fits: Fits) -> tuple[object, ...]:
    """(popt, pcov, infodict, mesg, ier), with arrays of the fit's own kind and shape."""
    batch = tuple(fit.params.shape[:-1])

    def as_in_fit(rows: Tensor) -> Tensor | np.ndarray | float:
        shaped = rows.reshape(batch + rows.shape[1:])
        if shaped.ndim == 0:
            return shaped.item()
        return shaped if isinstance(fit.params, Tensor) else shaped.numpy(force=True)

    infodict = {name: as_in_fit(rows) for name, rows in _information(misfit, curves, fits).items()}
    message = fit._failures() or "Converged."
    return fit.params, fit.covariance, infodict, message, as_in_fit(_minpack_codes(fits.status))


def _information(misfit: Misfit, curves: Curves, fits: Fits) -> dict[str, Tensor]:
    """SciPy's `infodict`, with a row for each fit. With J = QR, `fjac` holds Rᵀ and `qtf` Qᵀr."""
    params = fits.params.detach()
    residuals = by_blocks(misfit.residuals, curves, params)
    jacobian = by_blocks(
        lambda block, params: misfit.linearised(block, params, 1.0).jacobian,
        curves,
        params,
    )
    # MINPACK pivots the columns, and says how in `ipvt`. Here they stay in their order.
    orthogonal, triangle = torch.linalg.qr(jacobian.mT)
    padding = jacobian.shape[-1] - triangle.shape[-2]
    return {
        "nfev": fits.trials + 1,
        "fvec": residuals,
        "fjac": torch.nn.functional.pad(triangle.mT, (0, padding)),
        "ipvt": torch.arange(params.shape[1], device=params.device).expand_as(params),
        "qtf": (residuals[:, None] @ orthogonal)[:, 0],
    }


def _minpack_codes(statuses: Tensor) -> Tensor:
    """SciPy's `ier` for each fit."""
    codes = torch.zeros_like(statuses)
    for status, code in _MINPACK_CODES.items():
        codes.masked_fill_(statuses == CODES[status], code)
    return codes
