"""Sparse LDLᵀ: an order of elimination, the pattern that it gives, and the numbers."""
