"""A method per file: its step and its convergence condition."""

from cvxadmm.methods.base import Method

METHODS: dict[str, type[Method]] = {}
