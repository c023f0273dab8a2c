"""Scaling, grouping, the cost model, and how each block is updated."""
