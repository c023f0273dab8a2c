"""Where independent block updates run: in this process's threads, or on Dask's workers.

Blocks are divided among shards. An executor calls one function on every shard and sums the replies.
"""
