"""The ways in from CVXPY."""
