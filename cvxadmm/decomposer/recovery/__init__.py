"""The way back: from the model's solution to a point that CVXPY can evaluate."""
