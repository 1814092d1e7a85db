"""Following a lasso's solution by one change of the support at a time."""
