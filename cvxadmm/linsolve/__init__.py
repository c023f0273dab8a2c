"""Solvers for (P + diag dx + Kᵀ diag ds K) x = g + Kᵀ(ds∘t), one for each kind of structure."""
