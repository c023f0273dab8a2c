"""CVXPY's affine expressions as maps of the model's entries."""
