"""Models as different users would write them. `MODELS[name](seed)` is a fresh problem."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

#: Familiar problems in other spellings, and further problems.
RESPELT: dict[str, Callable[[int], cp.Problem]] = {}
FURTHER: dict[str, Callable[[int], cp.Problem]] = {}


def into(table: dict) -> Callable:
    def add(build: Callable[[Generator], cp.Problem]) -> None:
        table[build.__name__] = lambda seed=0: build(np.random.default_rng(seed))

    return add


def spikes(rng: Generator, size: int, count: int) -> np.ndarray:
    return rng.permutation(np.pad(rng.normal(size=count), (0, size - count)))


def measurements(rng: Generator, m: int, n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    A = rng.normal(scale=m**-0.5, size=(m, n))
    return A, rng.normal(A @ spikes(rng, n, count), 0.03)


def labelled(rng: Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(m, n))
    return X, np.where(rng.normal(X @ spikes(rng, n, n // 10), 2) > 0, 1.0, -1.0)


def expander(rng: Generator, m: int, n: int, degree: int) -> sp.csr_array:
    """`degree` entries a column at random, so that no ordering keeps the factors sparse."""
    entries = rng.normal(scale=degree**-0.5, size=n * degree)
    layout = entries, rng.integers(m, size=n * degree), degree * np.arange(n + 1)
    return sp.csc_array(layout, shape=(m, n)).tocoo().tocsr()


def tiles(rng: Generator, side: int) -> np.ndarray:
    return rng.normal(rng.random((8, 8)).repeat(side // 8, 0).repeat(side // 8, 1), 0.1)


@into(RESPELT)
def lasso_columns(rng):
    A, b = measurements(rng, 1000, 3000, 100)
    x = cp.Variable((3000, 1))
    fit = cp.norm(A @ x - b[:, None], "fro") ** 2 / 2
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.sum(cp.abs(x))))


@into(RESPELT)
def lasso_with_residual(rng):
    A, b = measurements(rng, 1000, 3000, 100)
    x, r = cp.Variable(3000), cp.Variable(1000)
    return cp.Problem(cp.Minimize(cp.sum(r**2) + 0.2 * cp.norm(x, 1)), [r == x @ A.T - b])


@into(RESPELT)
def consensus_in_a_matrix(rng):
    truth, X, z = spikes(rng, 400, 200), cp.Variable((400, 5)), cp.Variable(400)
    sites = rng.normal(scale=500**-0.5, size=(5, 500, 400))
    fits = [cp.sum_squares(A @ X[:, i] - rng.normal(A @ truth, 0.03)) for i, A in enumerate(sites)]
    return cp.Problem(cp.Minimize(5 * sum(fits) + cp.norm1(z)), [z == X[:, i] for i in range(5)])


@into(RESPELT)
def basis_pursuit_as_lp(rng):
    A = rng.normal(size=(600, 2000))
    x, t = cp.Variable(2000), cp.Variable(2000)
    return cp.Problem(
        cp.Minimize(cp.sum(t)), [A @ x == A @ spikes(rng, 2000, 120), -t <= x, x <= t]
    )


@into(RESPELT)
def exchange_with_bounds(rng):
    X = cp.Variable((100, 100), bounds=[-2, 2])
    costs = [
        cp.sum_squares(rng.normal(size=(120, 100)) @ X[i] - rng.normal(0, 10, 120))
        for i in range(100)
    ]
    return cp.Problem(cp.Minimize(cp.sum(costs)), [cp.sum(X, axis=0) == 0])


@into(RESPELT)
def lp_with_inequalities(rng):
    A = rng.normal(size=(600, 1000))
    y = cp.Variable(600)
    ceiling = rng.normal(size=600) @ A + rng.exponential(size=1000)
    return cp.Problem(cp.Maximize((A @ rng.exponential(size=1000)) @ y), [y @ A <= ceiling])


@into(RESPELT)
def svm_with_slacks(rng):
    X, y = labelled(rng, 3000, 400)
    w, b, slack = cp.Variable(400), cp.Variable(), cp.Variable(3000, nonneg=True)
    cost = cp.sum_squares(w) / 2 + cp.sum(slack) / 60
    return cp.Problem(cp.Minimize(cost), [cp.multiply(y, X @ w - b) >= 1 - slack])


@into(RESPELT)
def logistic_likelihood(rng):
    X, y = labelled(rng, 3000, 400)
    w = cp.Variable(400)
    likelihood = cp.sum(cp.multiply(y > 0, X @ w) - cp.logistic(X @ w))
    return cp.Problem(cp.Maximize(likelihood / 3000 - 0.005 * cp.norm(w, 1)))


@into(RESPELT)
def huber_with_mask(rng):
    A = rng.normal(size=(6000, 300))
    b = A @ rng.normal(size=300) + rng.standard_t(1.5, 6000)
    x, seen = cp.Variable(300), rng.random(6000) < 0.8
    return cp.Problem(cp.Minimize(cp.sum(cp.huber((A @ x)[seen] - b[seen], 1.5))))


@into(RESPELT)
def multitask_transposed(rng):
    A = rng.normal(scale=200**-0.5, size=(200, 600))
    B = rng.normal((rng.normal(size=(10, 600)) * (rng.random(600) < 0.05)) @ A.T, 0.05)
    W = cp.Variable((10, 600))
    return cp.Problem(cp.Minimize(cp.sum_squares(W @ A.T - B) + 0.6 * cp.mixed_norm(W.T, 2, 1)))


@into(RESPELT)
def tv_by_diff(rng):
    noisy = rng.normal(rng.normal(size=200).repeat(500), 0.5)
    x = cp.Variable(noisy.size)
    return cp.Problem(cp.Minimize(cp.sum(cp.square(noisy - x)) + 20 * cp.norm1(cp.diff(x))))


@into(RESPELT)
def tv_anisotropic(rng):
    noisy, U = tiles(rng, 192), cp.Variable((192, 192))
    edges = cp.sum(cp.abs(cp.diff(U, axis=0))) + cp.sum(cp.abs(U[:, 1:] - U[:, :-1]))
    return cp.Problem(cp.Minimize(cp.sum_squares(U - noisy) + 0.2 * edges))


@into(RESPELT)
def robust_pca_eliminated(rng):
    M = rng.normal(size=(120, 4)) @ rng.normal(size=(4, 120))
    M += np.where(rng.random(M.shape) < 0.05, rng.normal(0, 10, M.shape), 0)
    L = cp.Variable(M.shape)
    return cp.Problem(cp.Minimize(cp.norm(L, "nuc") + 0.09 * cp.norm1(cp.vec(M - L, order="C"))))


@into(RESPELT)
def graphical_lasso_psd(rng):
    mixing = np.eye(80) + np.where(rng.random((80, 80)) < 0.03, rng.normal(0, 0.4, (80, 80)), 0)
    S, T = np.cov(mixing @ rng.normal(size=(80, 800))), cp.Variable((80, 80), PSD=True)
    penalty = cp.sum(cp.abs(cp.multiply(1 - np.eye(80), T)))
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(S, T)) - cp.log_det(T) + 0.05 * penalty))


@into(RESPELT)
def portfolio_with_exposures(rng):
    F, specific = rng.normal(0, 0.7, (10_000, 100)), rng.uniform(0.1, 10, 10_000)
    w, f = cp.Variable(10_000, nonneg=True), cp.Variable(100)
    risk = cp.quad_form(f, np.eye(100)) + specific @ cp.square(w)
    return cp.Problem(cp.Minimize(risk - rng.normal(size=10_000) @ w), [f == w @ F, cp.sum(w) == 1])


@into(RESPELT)
def control_in_matrices(rng):
    A = rng.normal(np.eye(20), 0.1)
    A, B = A / max(abs(np.linalg.eigvals(A))), rng.normal(size=(20, 8))
    X, U = cp.Variable((301, 20)), cp.Variable((300, 8))
    rules = [X[0] == rng.normal(0, 10, 20), X[1:] == X[:-1] @ A.T + U @ B.T, U <= 0.3, U >= -0.3]
    return cp.Problem(cp.Minimize(cp.sum_squares(X[1:]) + cp.sum_squares(U) / 10), rules)


@into(RESPELT)
def flow_in_minus_out(rng):
    nodes, arcs = 5000, 50_000
    ends = [(np.ones(arcs), rng.integers(nodes, size=arcs), np.arange(arcs + 1)) for _ in "io"]
    enters, leaves = (sp.csc_array(end, shape=(nodes, arcs)) for end in ends)
    capacity = rng.uniform(1, 5, arcs)
    demand = (enters - leaves) @ rng.uniform(0, capacity)
    flow = cp.Variable(arcs, bounds=[0, capacity])
    cost = cp.sum(cp.multiply(rng.random(arcs), flow) + flow**2 / 20)
    return cp.Problem(cp.Minimize(cost), [enters @ flow - leaves @ flow == demand])


@into(RESPELT)
def sparse_lasso_with_residual(rng):
    A = expander(rng, 4000, 16_000, 20)
    b = rng.normal(A @ spikes(rng, 16_000, 400), 0.03)
    x, r = cp.Variable(16_000), cp.Variable(4000)
    return cp.Problem(cp.Minimize(cp.sum_squares(r) + cp.sum(cp.abs(x)) / 5), [x @ A.T + r == b])


@into(RESPELT)
def sparse_recovery_split(rng):
    A = expander(rng, 4000, 16_000, 20)
    up, down = cp.Variable(16_000, nonneg=True), cp.Variable(16_000, nonneg=True)
    b = A @ spikes(rng, 16_000, 400)
    return cp.Problem(cp.Minimize(cp.sum(up + down)), [A @ (up - down) == b])


@into(FURTHER)
def nonnegative_least_squares(rng):
    A, b = measurements(rng, 3000, 800, 300)
    x = cp.Variable(800)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])


@into(FURTHER)
def elastic_net_with_intercept(rng):
    A, b = measurements(rng, 700, 2500, 80)
    x, intercept = cp.Variable(2500), cp.Variable()
    penalty = 0.1 * cp.norm1(x) + 0.05 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x + intercept - (b + 3)) + penalty))


@into(FURTHER)
def group_lasso_in_a_loop(rng):
    A, b = measurements(rng, 600, 2000, 40)
    x = cp.Variable(2000)
    groups = sum(cp.norm(x[start : start + 10]) for start in range(0, 2000, 10))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.2 * groups))


@into(FURTHER)
def fused_lasso(rng):
    A = rng.normal(scale=500**-0.5, size=(500, 2500))
    b, x = rng.normal(A @ spikes(rng, 50, 8).repeat(50), 0.05), cp.Variable(2500)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 0.1 * cp.norm1(x) + 0.5 * cp.tv(x)))


@into(FURTHER)
def square_root_lasso(rng):
    A, b = measurements(rng, 600, 2000, 50)
    x = cp.Variable(2000)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - b) + 0.1 * cp.norm1(x)))


@into(FURTHER)
def quantile_regression(rng):
    A = rng.normal(size=(4000, 200))
    x = cp.Variable(200)
    miss = A @ rng.normal(size=200) + rng.gumbel(size=4000) - A @ x
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.8 * miss, -0.2 * miss))))


@into(FURTHER)
def poisson_regression(rng):
    A = rng.normal(scale=0.1, size=(3000, 200))
    counts, x = rng.poisson(np.exp(A @ rng.normal(0, 0.5, 200))), cp.Variable(200)
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(A @ x)) - counts @ (A @ x) + cp.sum_squares(x)))


@into(FURTHER)
def softmax_regression(rng):
    X = rng.normal(size=(1000, 60))
    classes = np.argmax(X @ rng.normal(size=(60, 6)) + rng.gumbel(0, 4, (1000, 6)), axis=1)
    W = cp.Variable((60, 6))
    loss = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(np.eye(6)[classes], X @ W))
    return cp.Problem(cp.Minimize(loss + 2 * cp.sum_squares(W)))


@into(FURTHER)
def maximum_entropy(rng):
    A, p = rng.normal(size=(200, 4000)), cp.Variable(4000)
    moments = A @ rng.dirichlet(np.full(4000, 0.3))
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [A @ p == moments, cp.sum(p) == 1])


@into(FURTHER)
def matrix_completion(rng):
    M = rng.normal(size=(130, 4)) @ rng.normal(size=(4, 110))
    seen, X = np.nonzero(rng.random(M.shape) < 0.4), cp.Variable(M.shape)
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == M[seen]])


@into(FURTHER)
def nearest_correlation(rng):
    G = rng.uniform(-0.5, 0.5, (200, 200))
    X = cp.Variable((200, 200), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - (G + G.T))), [X >> 0, cp.diag(X) == 1])


@into(FURTHER)
def minimum_variance(rng):
    returns = rng.normal(size=(1500, 8)) @ rng.random((8, 1000)) + rng.normal(0, 2, (1500, 1000))
    w = cp.Variable(1000)
    risk = cp.quad_form(w, cp.psd_wrap(np.cov(returns.T)))
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0, w <= 0.05])


@into(FURTHER)
def sparse_logistic_on_sparse_data(rng):
    X = expander(rng, 6000, 10_000, 15)
    y = np.sign(rng.normal(X @ spikes(rng, 10_000, 2000), 0.2))
    w = cp.Variable(10_000)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(cp.multiply(-y, X @ w))) + 0.5 * cp.norm1(w)))


@into(FURTHER)
def inpainting(rng):
    image, U = tiles(rng, 128), cp.Variable((128, 128))
    known = rng.random(image.shape) < 0.5
    return cp.Problem(cp.Minimize(cp.tv(U)), [cp.multiply(known, U) == known * image])


MODELS = RESPELT | FURTHER
