"""Hessian and Gauss-Newton operators, and quasi-Newton matrices."""
