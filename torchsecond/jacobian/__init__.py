"""The forms of the Jacobian J of a loss's whitened residuals, and the choice among them."""
