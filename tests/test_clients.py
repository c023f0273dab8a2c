"""Unmodified libraries solve through us, by the lines in docs/libraries.md: `pytest -m clients`."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxadmm
from cvxadmm.plugin import solving

pytestmark = pytest.mark.clients


@pytest.fixture(autouse=True)
def installed():
    """Each test imports its library after this, as skfolio needs."""
    cvxadmm.install()
    yield
    cvxadmm.uninstall()


@pytest.fixture
def both(monkeypatch):
    """The answers of two runs, once it is seen that the first was all ours and the second not."""
    solvers, solve, unpack = [], solving.solve, cp.Problem.unpack_results

    def ours(problem, *arguments, **options):
        value = solve(problem, *arguments, **options)
        solvers.append(f"ours, {problem.status}")
        return value

    def native(*arguments):
        solvers.append("native")
        return unpack(*arguments)

    def run(through_us, by_default):
        solvers.clear()
        first = through_us()
        assert set(solvers) == {"ours, optimal"}
        solvers.clear()
        second = by_default()
        assert set(solvers) == {"native"}
        return np.ravel(first), np.ravel(second)

    monkeypatch.setattr(solving, "solve", ours)
    monkeypatch.setattr(cp.Problem, "unpack_results", native)
    return run


def using_us(work):
    def run():
        with cvxadmm.use():
            return work()

    return run


@pytest.fixture
def returns():
    """Daily returns of twelve assets, driven by three factors."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 3)) @ rng.uniform(0, 6e-3, (3, 12))
    values += rng.uniform(4e-3, 2e-2, 12) * rng.standard_normal((400, 12)) + 8e-4
    days = pd.bdate_range("2020-01-01", periods=400, tz="UTC")
    return pd.DataFrame(values, days, [f"asset{k}" for k in range(12)])


@pytest.mark.parametrize("goal", ["min_volatility", "max_sharpe"])
def test_pyportfolioopt(both, returns, goal):
    from pypfopt import EfficientFrontier

    def weights(**solver):
        mean, covariance = 252 * returns.mean(), 252 * returns.cov()
        frontier = EfficientFrontier(mean, covariance, weight_bounds=(0, 0.13), **solver)
        return list(getattr(frontier, goal)().values())

    for through_us in (lambda: weights(solver="SGS_ADMM"), using_us(weights)):
        ours, theirs = both(through_us, weights)
        assert ours == pytest.approx(theirs, abs=1e-4)
        # For the Sharpe ratio, the library solves for a multiple of the weights.
        assert goal == "max_sharpe" or (ours.min() >= 0 and ours.max() == 0.13)


@pytest.mark.parametrize("risk", ["VARIANCE", "CVAR"])
def test_skfolio(both, returns, risk):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    def weights(**solver):
        model = MeanRisk(risk_measure=RiskMeasure[risk], max_weights=0.13, **solver)
        return model.fit(returns).weights_

    for through_us in (lambda: weights(solver="SGS_ADMM"), using_us(weights)):
        ours, theirs = both(through_us, weights)
        assert ours == pytest.approx(theirs, abs=2e-4)
        assert ours.min() >= 0 and ours.max() <= 0.13


@pytest.mark.parametrize("risk", ["MV", "CVaR"])
def test_riskfolio(both, returns, risk):
    import riskfolio

    def weights(solvers=None):
        portfolio = riskfolio.Portfolio(returns=returns)
        portfolio.assets_stats(method_mu="hist", method_cov="hist")
        portfolio.solvers = solvers or portfolio.solvers
        return portfolio.optimization(model="Classic", rm=risk, obj="Sharpe").to_numpy()

    for through_us in (lambda: weights(["SGS_ADMM"]), using_us(weights)):
        ours, theirs = both(through_us, weights)
        assert ours == pytest.approx(theirs, abs=2e-4)


def test_cvxportfolio(both, returns, tmp_path):
    import cvxportfolio as cvx

    def backtest(**solver):
        data = cvx.UserProvidedMarketData(
            returns.assign(cash=0.0),
            cash_key="cash",
            min_history=pd.Timedelta(0),
            base_location=tmp_path,
        )
        costs = 5 * cvx.FullCovariance() + cvx.TransactionCost(a=1e-4, b=None)
        limits = [cvx.LongOnly(), cvx.LeverageLimit(1)]
        policy = cvx.SinglePeriodOptimization(cvx.ReturnsForecast() - costs, limits, **solver)
        simulator = cvx.MarketSimulator(market_data=data, base_location=tmp_path)
        return simulator.backtest(policy, start_time=returns.index[-8]).w.to_numpy()

    for through_us in (lambda: backtest(solver="SGS_ADMM"), using_us(backtest)):
        ours, theirs = both(through_us, backtest)
        assert ours == pytest.approx(theirs, abs=1e-3)


def test_pepit(both):
    from PEPit import PEP
    from PEPit.functions import SmoothConvexFunction

    steps = 4

    def worst_case(**solver):
        """Of gradient descent with step 1/L, on a convex function with L = 1."""
        problem = PEP()
        f = problem.declare_function(SmoothConvexFunction, L=1)
        best, x = f.stationary_point(), problem.set_initial_point()
        problem.set_initial_condition((x - best) ** 2 <= 1)
        for _ in range(steps):
            x = x - f.gradient(x)
        problem.set_performance_metric(f(x) - f(best))
        return problem.solve(verbose=0, **solver)

    for through_us in (lambda: worst_case(solver="SGS_ADMM"), using_us(worst_case)):
        ours, theirs = both(through_us, worst_case)
        assert ours == pytest.approx(theirs, rel=1e-3)
        assert ours == pytest.approx(1 / (4 * steps + 2), rel=1e-4)  # Drori and Teboulle's bound
