"""Deng's distributed basis pursuit on two one-thread Dask workers, with deferred blocks.

    python benchmarks/distributed_basis_pursuit.py              # 10,000×20,000: 1.6 GB
    python benchmarks/distributed_basis_pursuit.py --rows 2000

It minimises ‖x‖₁ subject to Ax = b, for a Gaussian A with twice as many columns as rows, and prints
the figures in docs/parallel.md.
"""

import argparse
import multiprocessing
import os
import platform
import threading
import time
from statistics import median

import numpy as np
import psutil
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.parallel.cluster import Cluster

BLOCKS, WORKERS = 80, 2
ERRORS = (1e-1, 1e-2, 1e-3, 1e-4)
# Table 5.2 of Deng, "Generalizations of the Alternating Direction Method of Multipliers for
# Large-Scale and Distributed Optimization": 100,000×200,000, on ten machines of eight cores.
DENG_ITERATIONS, DENG_COMPUTE, DENG_TRAFFIC = (23, 30, 86, 234), 1.32, 0.07
DENG_ROWS, MACHINES, CORES, NETWORK = 100_000, 10, 8, 10e9 / 8
TIMED = 30


def matrix(number: int, rows: int) -> np.ndarray:
    return np.random.default_rng([0, number]).standard_normal((rows, 2 * rows // BLOCKS))


def load(number: int, rows: int) -> Block:
    return Block(prox.Norm1(), matrix(number, rows))


def load_one_column(number: int, rows: int) -> Block:
    """A block with the same traffic and almost no arithmetic."""
    return Block(prox.Norm1(), np.random.default_rng(number).standard_normal(rows))


def image(numbers: range, rows: int, x: np.ndarray) -> np.ndarray:
    shares = np.split(x, BLOCKS)
    return sum(matrix(number, rows) @ shares[number] for number in numbers)


def plain_products(numbers: range, rows: int, barrier) -> None:
    """Aᵀw and Ax for these blocks, once between each two waits."""
    with threadpool_limits(1):
        blocks, w = [matrix(number, rows) for number in numbers], np.ones(rows)
        barrier.wait()
        for _ in range(TIMED):
            barrier.wait()
            xs = [w @ A for A in blocks]
            sum(A @ x for A, x in zip(blocks, xs, strict=True))
            barrier.wait()


class PlainProcesses:
    """Two processes that do an iteration's matrix products on request, and nothing else."""

    def __init__(self, rows: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.barrier, self.seconds = context.Barrier(WORKERS + 1), []
        for k in range(WORKERS):
            arguments = range(k, BLOCKS, WORKERS), rows, self.barrier
            context.Process(target=plain_products, args=arguments, daemon=True).start()
        self.barrier.wait()

    def time_once(self) -> None:
        began = time.perf_counter()
        self.barrier.wait()
        self.barrier.wait()
        self.seconds.append(time.perf_counter() - began)


class Memory(threading.Thread):
    """Watches this process's resident size."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.first = self.peak = psutil.Process().memory_info().rss
        self.done = threading.Event()

    def run(self) -> None:
        while not self.done.wait(0.05):
            self.peak = max(self.peak, psutil.Process().memory_info().rss)


def follow(problem, truth, client, between=None, **options) -> tuple[list, list[float]]:
    """The first iteration to reach each error, and the seconds that each iteration took."""
    reached, seconds = [], []
    steps = cvxadmm.iterate(
        problem, "prox-jacobi-admm", client=client, eps_rel=1e-9, max_iter=800, **options
    )
    began = time.perf_counter()
    for step in steps:
        seconds.append(time.perf_counter() - began)
        error = np.linalg.norm(np.concatenate(step.x) - truth) / np.linalg.norm(truth)
        reached += [step.iteration for goal in ERRORS[len(reached) :] if error < goal]
        if between and 1 < step.iteration <= TIMED + 1:
            between()
        elif len(reached) == len(ERRORS):
            break
        began = time.perf_counter()
    steps.close()
    return reached, seconds


def exchange_cost(rows: int, client: Client) -> tuple[float, float]:
    """Seconds and bytes per iteration when the blocks have nothing to compute."""
    executors, start, marks = [], Cluster.start, []
    Cluster.start = lambda executor, *rest: (executors.append(executor), start(executor, *rest))[1]
    try:
        blocks = [Block.deferred(load_one_column, number, rows) for number in range(WORKERS)]
        BlockProblem(blocks, np.ones(rows)).solve(
            "prox-jacobi-admm",
            client=client,
            textbook=True,
            adaptive=False,
            max_iter=TIMED,
            callback=lambda _: marks.append((time.perf_counter(), executors[0].traffic)),
        )
    finally:
        Cluster.start = start
    seconds, traffic = np.median(np.diff(marks, axis=0), axis=0)
    return seconds, traffic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000, help="a multiple of 200")
    rows = parser.parse_args().rows
    columns, rng = 2 * rows, np.random.default_rng(1)
    data, truth = 8 * rows * columns, np.zeros(columns)
    truth[rng.choice(columns, columns // 100, replace=False)] = rng.standard_normal(columns // 100)
    print(f"{rows:,}x{columns:,}, {data / 1e9:.2g} GB, {columns // 100} nonzeros, {BLOCKS} blocks")
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {psutil.getloadavg()[0]:.1f}")

    plain = PlainProcesses(rows)
    cluster = LocalCluster(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        (memory := Memory()).start()
        shares = [range(k, BLOCKS, WORKERS) for k in range(WORKERS)]
        b = sum(client.gather([client.submit(image, share, rows, truth) for share in shares]))
        problem = BlockProblem([Block.deferred(load, k, rows) for k in range(BLOCKS)], b)
        # Each iteration is followed by one of the plain processes', so both meet the same machine.
        deng = {"textbook": True, "rho": 10 / np.abs(b).sum(), "proximal": "linear"}
        textbook, seconds = follow(problem, truth, client, plain.time_once, **deng)
        default, default_seconds = follow(problem, truth, client)
        memory.done.set()
        exchange, traffic = exchange_cost(rows, client)
        large_exchange, large_traffic = exchange_cost(DENG_ROWS, client)

    print(f"\n{'iterations to error':32}" + "".join(f"{goal:8.0e}" for goal in ERRORS))
    for name, counts in (
        ("Deng, 100,000x200,000", DENG_ITERATIONS),
        ("here, Deng's settings", textbook),
        ("here, default settings", default),
    ):
        print(f"{name:32}" + "".join(f"{str(n):>8}" for n in [*counts, "-", "-", "-", "-"][:4]))

    growth, ours = memory.peak - memory.first, median(seconds[1 : TIMED + 1])
    compute = median(plain.seconds)
    print(f"\nthis process grew by {growth / 1e6:.0f} MB, {growth / data:.1%} of the data")
    print(f"loading and set-up: {seconds[0]:.1f} s; at default settings {default_seconds[0]:.1f} s")
    print(f"an iteration, with its stopping test (median of {TIMED}): {1e3 * ours:.1f} ms")
    print(f"  A'w and Ax in plain processes, reading all of A for each: {1e3 * compute:.1f} ms")
    print(f"  ratio: {ours / compute:.2f}")
    print(f"  traffic, timed with no products: {1e3 * exchange:.1f} ms")
    print(f"  compute, the rest: {1e3 * (ours - exchange):.1f} ms")
    print(f"  bytes to and from each worker: {traffic / WORKERS / 1e3:.0f} kB")
    print(f"  over the whole run: {1e3 * median(seconds[1:]):.1f} ms")
    print(f"  at default settings: {1e3 * median(default_seconds[1:]):.1f} ms")

    rate = data / WORKERS / compute
    scaled = 8 * 2 * DENG_ROWS**2 / (MACHINES * CORES) / rate
    # The user's process talks to every worker, so both its work and its link's grow with them.
    talk = MACHINES / WORKERS * (large_exchange + large_traffic / NETWORK)
    print(f"\nESTIMATE for 100,000x200,000 on {MACHINES} workers of {CORES} threads, at 10 Gb/s")
    print(f"  measured: a core iterates over {rate / 1e9:.1f} GB of data a second")
    print(f"  measured: {DENG_ROWS:,} rows with no products take {1e3 * large_exchange:.1f} ms")
    print(f"  compute {scaled:.2f} s + traffic {talk:.2f} s = {scaled + talk:.2f} s an iteration")
    print(f"  Deng measured {DENG_COMPUTE} s + {DENG_TRAFFIC} s")
    print(f"  his {DENG_ITERATIONS[-1]} iterations: {DENG_ITERATIONS[-1] * (scaled + talk):.0f} s")


if __name__ == "__main__":
    main()
