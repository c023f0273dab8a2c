"""Is it optimal, infeasible or unbounded? Each test once, for local and remote points alike."""
