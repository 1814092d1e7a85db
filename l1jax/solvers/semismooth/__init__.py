"""Newton's method on the optimality conditions, from proximity operators alone."""
