"""Functions and their proximal operators."""
