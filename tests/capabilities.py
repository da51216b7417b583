"""What each optimizer can do. An optimizer that is exported but not listed fails the suite."""

from functools import partial
from typing import NamedTuple

import torchsecond as ts


class Method(NamedTuple):
    make: partial
    slow: bool = False
    """Converges only linearly, so it is given gentler valleys."""
    structured: bool = False
    """Needs a loss whose Gauss-Newton structure can be read."""
    monotone: bool = True
    l1: bool = False
    bounds: bool = False
    searches: bool = True
    maximizes: bool = False

    def __call__(self, params, **options):
        return self.make(params, **options)

    def __str__(self):
        return "-".join(
            [
                self.make.func.__name__,
                *(f"{key}={value}" for key, value in self.make.keywords.items()),
            ]
        )


DEFAULTS = [
    Method(partial(ts.GradientDescent), slow=True, l1=True, bounds=True),
    Method(partial(ts.Nesterov), slow=True, l1=True, bounds=True),
    Method(partial(ts.BarzilaiBorwein), monotone=False, l1=True, bounds=True),
    Method(partial(ts.NonlinearCG)),
    Method(partial(ts.LBFGS), l1=True, bounds=True, maximizes=True),
    Method(partial(ts.BFGS)),
    Method(partial(ts.SR1)),
    Method(partial(ts.DiagonalNewton), slow=True),
    Method(partial(ts.Newton)),
    Method(partial(ts.HessianFree)),
    Method(partial(ts.GaussNewton), structured=True),
    Method(partial(ts.LevenbergMarquardt), structured=True, bounds=True),
    Method(partial(ts.FisherScoring), structured=True),
    Method(partial(ts.CoordinateDescent), slow=True, l1=True, bounds=True),
]
VARIANTS = [
    Method(partial(ts.BFGS, scaling="ssbroyden")),
    Method(partial(ts.Newton, trust_region=True)),
    Method(partial(ts.HessianFree, trust_region=True, preconditioner="lbfgs")),
    Method(partial(ts.HessianFree, curvature="gauss_newton"), structured=True),
    Method(partial(ts.LevenbergMarquardt, damping="diagonal"), structured=True, bounds=True),
]
STOCHASTIC = [
    Method(
        partial(ts.SGD, lr=0.1, momentum=0.5),
        slow=True,
        monotone=False,
        bounds=True,
        searches=False,
        maximizes=True,
    ),
    Method(
        partial(ts.Adagrad, lr=0.7),
        slow=True,
        monotone=False,
        bounds=True,
        searches=False,
        maximizes=True,
    ),
]
SEARCHING = DEFAULTS + VARIANTS
EVERY = SEARCHING + STOCHASTIC
