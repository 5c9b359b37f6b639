"""Plain data: the region, affine forms, the objective, and the special structures found in it."""
