"""Classical optimizers for PyTorch: one closure, every method."""

from torchsecond import losses
from torchsecond.core import migrations as _migrations
from torchsecond.core.result import Record, Result, Status
from torchsecond.curves.fit import curve_fit
from torchsecond.curves.fitted import CurveFit
from torchsecond.glm.fit import fit_glm
from torchsecond.glm.fitted import GLMFit
from torchsecond.glm.path import GLMPath, glm_path
from torchsecond.gradient_check import check_gradient
from torchsecond.methods.adagrad import Adagrad
from torchsecond.methods.barzilai_borwein import BarzilaiBorwein
from torchsecond.methods.bfgs import BFGS
from torchsecond.methods.coordinate_descent import CoordinateDescent
from torchsecond.methods.diagonal_newton import DiagonalNewton
from torchsecond.methods.fisher_scoring import FisherScoring
from torchsecond.methods.gauss_newton import GaussNewton
from torchsecond.methods.gradient_descent import GradientDescent
from torchsecond.methods.hessian_free import HessianFree
from torchsecond.methods.lbfgs import LBFGS
from torchsecond.methods.levenberg_marquardt import LevenbergMarquardt
from torchsecond.methods.nesterov import Nesterov
from torchsecond.methods.newton import Newton
from torchsecond.methods.nonlinear_cg import NonlinearCG
from torchsecond.methods.sgd import SGD
from torchsecond.methods.sr1 import SR1
from torchsecond.minima.minimize import minimize
from torchsecond.minima.minimum import Minimum
from torchsecond.plotting import plot_convergence
from torchsecond.uncertainty import inverse_hessian

_migrations.register_old_modules()

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "SGD",
    "SR1",
    "Adagrad",
    "BarzilaiBorwein",
    "CoordinateDescent",
    "CurveFit",
    "DiagonalNewton",
    "FisherScoring",
    "GLMFit",
    "GLMPath",
    "GaussNewton",
    "GradientDescent",
    "HessianFree",
    "LevenbergMarquardt",
    "Minimum",
    "Nesterov",
    "Newton",
    "NonlinearCG",
    "Record",
    "Result",
    "Status",
    "check_gradient",
    "curve_fit",
    "fit_glm",
    "glm_path",
    "inverse_hessian",
    "losses",
    "minimize",
    "plot_convergence",
]
