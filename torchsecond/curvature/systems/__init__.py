"""The ways to solve the damped Gauss-Newton system, one to a file. Start with `protocol.py`."""
