"""The penalty protocol, the penalties that come with it, and how solvers see them."""
