"""Where independent block updates run: in this process's threads, or on Dask's workers.

Blocks are dealt into shards. A executor calls one function on every shard and adds up the replies.
"""
