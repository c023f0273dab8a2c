"""Ways to speed up a firmly nonexpansive step w ↦ w̄ that keep its convergence."""
