"""Iteration matrices, rates and plots."""
