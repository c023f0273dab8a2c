"""Multi-block ADMM for CVXPY."""
