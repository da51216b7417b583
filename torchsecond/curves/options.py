"""Checks `curve_fit`'s options, among them those that it has from SciPy."""

from typing import NamedTuple

from torchsecond.core.options import FLAG, NON_NEGATIVE, POSITIVE, at_least, one_of, plain
from torchsecond.curves.misfit import LOSSES, ROBUST

_DEFAULT_MAX_TRIALS = 1000
_METHODS = (None, "lm", "trf", "dogbox")
_DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


class Tolerances(NamedTuple):
    """MINPACK's reasons to stop before only rounding is left to gain. None is not to use one."""

    ftol: float | None
    """On the decrease that the next step promises, relative to the loss."""
    xtol: float | None
    """On the next step relative to the parameters, each weighted by its effect on the curve."""
    gtol: float | None
    """On the cosine of the angle between the residuals and each column of the Jacobian."""

    @property
    def are_given(self) -> bool:
        return self != (None, None, None)


def read_tolerances(ftol: float | None, xtol: float | None, gtol: float | None) -> Tolerances:
    tolerances = Tolerances(plain(ftol), plain(xtol), plain(gtol))
    for name, value in tolerances._asdict().items():
        NON_NEGATIVE.or_none().check(name, value)
    return tolerances


def read_max_trials(max_iter: int | None, maxfev: int | None, max_nfev: int | None) -> int:
    """The three are names for one budget."""
    if plain(maxfev) == 0:  # MINPACK's way to ask for the default.
        maxfev = None
    budgets = {"max_iter": max_iter, "maxfev": maxfev, "max_nfev": max_nfev}
    given = {name: plain(value) for name, value in budgets.items() if value is not None}
    if not given:
        return _DEFAULT_MAX_TRIALS
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} set the same budget. Give only one of them.")
    name, budget = given.popitem()
    if isinstance(budget, float) and budget.is_integer():
        budget = int(budget)
    at_least(0).check(name, budget)
    return budget


def check_loss(loss: str, f_scale: float, sigma: object) -> None:
    one_of(*LOSSES).check("loss", loss)
    POSITIVE.check("f_scale", f_scale)
    if f_scale != 1 and loss not in ROBUST:
        robust = ", ".join(ROBUST)
        raise ValueError(f"f_scale has no effect with loss={loss!r}. It needs one of {robust}.")
    if sigma is not None and loss == "poisson":
        reason = "where the mean sets the variance"
        raise ValueError(f'sigma has no effect with loss="poisson", {reason}. Remove it.')


def check_method(method: object, jac: object) -> None:
    one_of(*_METHODS).check("method", method)
    names_scheme = isinstance(jac, str) and jac in _DIFFERENCE_SCHEMES
    if not (jac is None or callable(jac) or names_scheme):
        schemes = ", ".join(map(repr, _DIFFERENCE_SCHEMES))
        raise ValueError(f"jac must be a function, None or one of {schemes}, but is {jac!r}.")


def check_nan_policy(nan_policy: object, check_finite: object) -> None:
    one_of(None, "raise", "omit").check("nan_policy", nan_policy)
    FLAG.or_none().check("check_finite", check_finite)


def check_flags(**flags: object) -> None:
    for name, flag in flags.items():
        FLAG.check(name, flag)
