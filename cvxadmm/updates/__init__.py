"""Minimise the augmented Lagrangian over one block."""
