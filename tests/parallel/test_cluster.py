"""Runs on a real cluster of two processes."""

import gc
import os
import signal
import sys
import time
from contextlib import contextmanager

import cloudpickle
import cvxpy as cp
import numpy as np
import parallel_cases
import psutil
import pytest
from block_cases import case, counterexample
from parallel_cases import PARALLEL, PROVED, problem_for, trajectory, wide_block

import cvxadmm
from cvxadmm import Block, BlockProblem, prox
from cvxadmm.forms.partition import BlockData

distributed = pytest.importorskip("distributed")
from cvxadmm.parallel import cluster, dask_internals  # noqa: E402

cloudpickle.register_pickle_by_value(parallel_cases)
cloudpickle.register_pickle_by_value(sys.modules[__name__])
pytestmark = pytest.mark.xdist_group("cluster")


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def shared_client():
    with local_cluster(2) as local, distributed.Client(local, set_as_default=False) as client:
        yield client


def eventually(holds):
    deadline = time.monotonic() + 30
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.05)
    return holds()


def held_by(dask_worker):
    blocks = sum(type(thing) is BlockData for thing in gc.get_objects())
    return len(dask_worker.state.actors) + len(dask_worker.data) + blocks


@pytest.fixture
def client(shared_client):
    """However a test's solves end, they must leave nothing on the workers."""
    shared_client.wait_for_workers(2, timeout=60)
    yield shared_client
    assert eventually(lambda: not any(shared_client.run(held_by).values()))


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGTERM)


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_the_private_names_of_dask_still_route_an_actors_calls(client, monkeypatch):
    class Echo:
        def echo(self, value):
            return value

    changed = "distributed.Actor has changed: mend cvxadmm/parallel/dask_internals.py"
    assert isinstance(vars(distributed.Actor).get("_worker_rpc"), property), changed
    address = min(client.nthreads())
    future = client.submit(Echo, actor=True, workers=[address])
    assert future.exception(30) is None
    handle = dask_internals.actor_handle(client, Echo, address, future.key)
    assert (vars(handle).get("_client"), vars(handle).get("_address")) == (client, address), changed

    handlers, relayed = client.cluster.scheduler.handlers, []
    proxy = handlers["proxy"]

    async def counted(**message):
        relayed.append(message)
        return await proxy(**message)

    monkeypatch.setitem(handlers, "proxy", counted)
    assert handle.echo(3).result(30) == 3
    assert len(relayed) == 0, changed
    with client.as_current():
        assert distributed.Actor(Echo, address, future.key).echo(3).result(30) == 3
    assert len(relayed) == 1, changed
    client.cancel(future, force=True)


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("method", PARALLEL)
def test_serial_threaded_and_cluster_runs_have_the_same_iterates(client, method, textbook):
    problem, deferred = problem_for(method), problem_for(method, deferred=True)
    serial = trajectory(problem, method, 22, textbook=textbook, threads=1)
    assert np.abs(serial[-1] - serial[0]).max() > 1e-3
    for other, where in (
        (problem, {"threads": 3}),
        (problem, {"client": client}),
        (deferred, {"client": client}),
        (deferred, {}),
    ):
        found = trajectory(other, method, 22, textbook=textbook, **where)
        np.testing.assert_allclose(found, serial, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", PARALLEL)
def test_deferred_blocks_end_where_local_ones_do(client, method):
    local = problem_for(method).solve(method)
    remote = problem_for(method, deferred=True).solve(method, client=client)
    assert remote.status == local.status == "optimal"
    assert remote.iterations == local.iterations and "2 Dask workers" in remote.plan.route
    assert remote.value == pytest.approx(problem_for(method).solve().value, rel=1e-5)
    np.testing.assert_allclose(np.concatenate(remote.x), np.concatenate(local.x), atol=1e-7)
    np.testing.assert_allclose(remote.y, local.y, atol=1e-7)


@pytest.mark.parametrize("method", PROVED)
def test_a_cvxpy_problem_with_a_coupling_and_an_inequality(client, method):
    g = np.random.default_rng(0).standard_normal
    x, z = cp.Variable(6), cp.Variable(4)
    cost = cp.sum_squares(g((9, 6)) @ x + g((9, 4)) @ z - g(9)) + cp.norm1(x)
    rows = [g((3, 6)) @ x <= g((3, 4)) @ z - 1, cp.sum(z) == 1]
    problem = cp.Problem(cp.Minimize(cost), rows)
    value, duals = problem.solve(solver="CLARABEL"), [row.dual_value for row in rows]
    assert problem.solve(method=method, client=client, warm_start=False) == pytest.approx(
        value, rel=1e-4
    )
    assert problem.status == "optimal"
    for row, dual in zip(rows, duals, strict=True):
        np.testing.assert_allclose(row.dual_value, dual, atol=1e-3)


def from_cvxpy(number):
    x, target = cp.Variable(3, nonneg=True), np.arange(3.0) - number
    own = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + 1), [cp.sum(x) == 0])
    return cvxadmm.decompose(own).blocks[0]


def test_load_may_take_its_block_from_decompose(client):
    blocks = [Block.deferred(from_cvxpy, 0), Block.deferred(from_cvxpy, 1), from_cvxpy(2)]
    result = BlockProblem(blocks, 5).solve("split-admm", client=client)
    X = cp.Variable((3, 3), nonneg=True)
    targets = np.arange(3.0) - np.arange(3.0)[:, None]
    value = cp.Problem(cp.Minimize(cp.sum_squares(X - targets) + 3), [cp.sum(X) == 5]).solve()
    assert result.status == "optimal" and result.value == pytest.approx(value, rel=1e-4)


def only_on_a_worker(number, size):
    distributed.get_worker()
    return wide_block(number, size=size)


@pytest.mark.parametrize("method", PROVED)
def test_traffic_does_not_grow_with_the_blocks(client, method, monkeypatch):
    executors, start = [], cluster.Cluster.start
    monkeypatch.setattr(cluster.Cluster, "start", lambda s, *a: (executors.append(s), start(s, *a)))

    def traffic(count, size):
        blocks, seen = [Block.deferred(only_on_a_worker, 2 * k, size) for k in range(count)], []
        BlockProblem(blocks, np.ones(8)).solve(
            method,
            client=client,
            max_iter=13,
            eps_rel=1e-14,
            callback=lambda _: seen.append(executors[-1].traffic),
        )
        return np.median(np.diff(seen[:-1]))

    assert traffic(24, 400) < 1.5 * traffic(4, 5) < 24 * 400 * 8 / 4


def test_an_iterate_that_is_kept_can_be_read_later(client):
    problem, kept = problem_for("split-admm", deferred=True), []
    problem.solve("split-admm", client=client, max_iter=6, callback=kept.append)
    found = [np.concatenate([*step.x, step.y]) for step in kept]
    np.testing.assert_allclose(found, trajectory(problem, "split-admm", 6), atol=1e-10)


def failing(number):
    raise FileNotFoundError(f"no shard {number}")


def test_an_error_in_load_names_the_block(client):
    for load, kind, text in (
        (failing, FileNotFoundError, "no shard 7"),
        (lambda number: wide_block(number, rows=3), ValueError, "3 rows"),
        (lambda number: number, TypeError, "must return a Block"),
    ):
        blocks = [Block.deferred(wide_block, 0), Block.deferred(load, 7, name="north")]
        with pytest.raises(kind, match=f"'north'.*{text}"):
            BlockProblem(blocks, np.ones(8)).solve("prox-jacobi-admm", client=client)


def test_ctrl_c_and_limits_free_the_workers(client):
    def interrupt(step):
        if step.iteration == 3:
            signal.raise_signal(signal.SIGINT)

    problem = problem_for("split-admm", deferred=True)
    with pytest.raises(KeyboardInterrupt):
        problem.solve("split-admm", client=client, callback=interrupt)
    stopped = problem.solve("split-admm", client=client, max_iter=3)
    assert stopped.status == "user_limit" and "lags" in stopped.message
    assert problem.solve("split-admm", client=client, time_limit=1e-6).status == "user_limit"
    slow = problem.solve("split-admm", client=client, time_limit=1, eps_abs=0, eps_rel=0)
    assert slow.status == "user_limit" and np.isfinite(np.concatenate(slow.x)).all()


@contextmanager
def paused(client, workers):
    def switch(pause, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # else it would resume by itself
        dask_worker.status = distributed.Status.paused if pause else distributed.Status.running

    def count():
        found = client.scheduler_info(n_workers=-1)["workers"].values()
        return sum(worker["status"] == "paused" for worker in found)

    client.run(switch, True, workers=workers)
    try:
        assert eventually(lambda: count() == len(workers))
        yield
    finally:
        client.run(switch, False, workers=workers)
        assert eventually(lambda: not count())


@pytest.mark.parametrize("known", [True, False], ids=["beforehand", "as the solve starts"])
def test_a_paused_worker_is_passed_over(client, known, monkeypatch):
    if not known:
        look, stale = cluster.Cluster._is_running, [dict.fromkeys(client.nthreads(), True)]
        monkeypatch.setattr(
            cluster.Cluster, "_is_running", lambda self: stale.pop() if stale else look(self)
        )
    problem = problem_for("split-admm", deferred=True)
    with paused(client, [min(client.nthreads())]):
        result = problem.solve("split-admm", client=client, time_limit=60)
    assert result.status == "optimal" and "1 Dask worker" in result.plan.route


def test_workers_that_pause_keep_their_blocks_but_take_no_new_ones(client, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    problem = problem_for("split-admm", deferred=True)
    steps = cvxadmm.iterate(problem, "split-admm", client=client, max_iter=5)
    next(steps)
    with paused(client, list(client.nthreads())):
        assert [step.iteration for step in steps] == [2, 3, 4, 5]
        with pytest.raises(RuntimeError, match="paused"):
            problem.solve("split-admm", client=client)


def test_a_worker_that_is_busy_with_other_work_is_passed_over(client, tmp_path, monkeypatch):
    def wait_for(flag):  # local, so that it travels by value
        while not os.path.exists(flag):
            time.sleep(0.02)

    monkeypatch.setattr(cluster, "GRACE", 0.3)
    task = client.submit(wait_for, str(tmp_path / "go"), workers=[min(client.nthreads())])
    try:
        assert eventually(lambda: any(client.processing().values()))
        result = problem_for("split-admm").solve("split-admm", client=client, time_limit=60)
    finally:
        (tmp_path / "go").touch()
        task.result(60)
        task.release()
    assert result.status == "optimal" and "1 Dask worker" in result.plan.route


def test_the_time_limit_does_not_wait_for_a_load(client, tmp_path):
    def load(number, flag):
        eventually(lambda: os.path.exists(flag))
        open(f"{flag}.loaded", "w").close()
        return wide_block(number)

    blocks = [Block.deferred(load, k, str(tmp_path / "go")) for k in range(4)]
    problem = BlockProblem(blocks, problem_for("split-admm").b)
    result = problem.solve("split-admm", client=client, time_limit=1)
    assert result.status == "user_limit" and not list(tmp_path.iterdir())
    (tmp_path / "go").touch()
    assert problem.solve("split-admm", client=client).status == "optimal"


def test_divergence_and_infeasibility(client):
    with pytest.warns(RuntimeWarning, match="sgs-admm"):
        problem = BlockProblem(counterexample().blocks, np.ones(3))
        assert problem.solve("jacobi-admm", client=client).status == "user_limit"
    boxes = [Block.deferred(lambda: Block(prox.Box(0, 1), np.eye(2))) for _ in range(3)]
    result = BlockProblem(boxes, [1, 4]).solve("prox-jacobi-admm", client=client)
    assert result.status == "infeasible" and result.y[1] < 0


def test_what_a_client_cannot_do_is_refused(client):
    deferred = problem_for("split-admm", deferred=True)
    with pytest.raises(ValueError, match="parallel methods are.*prox-jacobi-admm"):
        deferred.solve("sgs-admm", client=client)
    with pytest.raises(ValueError, match="blocks= needs all the data"):
        deferred.solve("split-admm", client=client, blocks=2)


@pytest.mark.parametrize("method", ["prox-jacobi-admm", "consensus-admm"])
def test_a_killed_worker_is_survived(client, method):
    example = case("nonsmooth")
    blocks = example.problem.blocks
    if method == "prox-jacobi-admm":
        blocks = [Block.deferred(lambda block: block, block) for block in blocks]

    def kill(step):
        if step.iteration == 12:
            kill_a_worker(client)
            assert len(step.x) == 4  # reading a lost iterate must not end the solve

    result = BlockProblem(blocks, example.problem.b).solve(method, client=client, callback=kill)
    example.check(result)
    assert any("worker was lost" in note for note in result.plan.notes)


def fatal_once(number, flag):
    if number == 1 and not os.path.exists(flag):
        open(flag, "w").close()
        os._exit(1)
    return wide_block(number)


def test_a_worker_that_dies_while_loading_is_survived(client, tmp_path):
    plain = problem_for("split-admm")
    blocks = [Block.deferred(fatal_once, k, str(tmp_path / "died")) for k in range(4)]
    found = trajectory(BlockProblem(blocks, plain.b), "split-admm", 5, client=client)
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(found, trajectory(plain, "split-admm", 5), atol=1e-10)


def test_with_no_workers_left_it_fails_clearly(shared_client, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 1.0)
    shared_client.wait_for_workers(2, timeout=60)

    def remove(step):
        shared_client.cluster.scale(0)
        assert eventually(lambda: not shared_client.nthreads())

    problem = problem_for("split-admm", deferred=True)
    try:
        for callback in (remove, None):
            with pytest.raises(RuntimeError, match="no workers"):
                problem.solve("split-admm", client=shared_client, callback=callback)
    finally:
        shared_client.cluster.scale(2)
