"""The protocol for a lasso's own fidelity, those that come with it, and how solvers see them."""
