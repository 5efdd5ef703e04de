"""The strategies against a surrogate whose bounds are known, and training's ends."""

import numpy as np
import pytest
from demo_thermal import STRATEGIES
from helpers import WORLD, Square
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb.greedy._search import Search
from dolfinx_rb.greedy._training_set import TrainingSet

pytestmark = pytest.mark.three_ranks


class Covering:
    """The bound is the distance to the nearest pick."""

    monotone = False

    def __init__(self):
        self.picks, self.evaluated = [], 0

    @property
    def size(self):
        return len(self.picks)

    def estimate(self, mus):
        self.evaluated += len(mus)
        return abs(mus - np.array(self.picks)).min(axis=1, initial=2)

    def enrich(self, mu, repeated):
        self.picks.append(mu[0])


def table(values):
    points = TrainingSet(lambda rows: values[rows, None], len(values), WORLD, 0)
    points.bounds[:] = values[points.indices]
    return points


def indices(points, subset):
    return sorted(np.concatenate(WORLD.allgather(points.indices[subset])))


def test_classical_greedy_is_farthest_point_sampling():
    x = np.random.default_rng(0).random(500)
    search = Search(table(x), Covering(), 0.02, None, lambda step: None)
    search.start()
    rb.greedy.CG()._run(search)
    picks = search.surrogate.picks[:1]
    while (gaps := abs(x[:, None] - picks).min(axis=1)).max() > 0.02:
        picks.append(x[gaps.argmax()])
    assert search.surrogate.picks == picks
    assert search.evaluations == 500 * len(picks)


@pytest.mark.parametrize(
    "strategy",
    [
        rb.greedy.TSD(30),
        rb.greedy.AE(30),
        rb.greedy.STS(5, 5),
        rb.greedy.HybridTSD(30),
        rb.greedy.HybridAE(30),
        rb.greedy.Auto(),
    ],
    ids=repr,
)
def test_each_strategy_covers_the_set_for_less(strategy):
    x = np.random.default_rng(0).random(3000)
    search = Search(table(x), Covering(), 0.01, None, lambda step: None)
    strategy._run(search)
    assert search.surrogate.estimate(x[:, None]).max() <= 0.01
    assert min(step.max_bound for step in search.history) > 0.01
    assert 3000 <= search.evaluations < 3000 * search.surrogate.size / 4


@pytest.mark.parametrize("strategy", ["TSD", "AE", "HybridAE", "Auto"])
@pytest.mark.parametrize("hard", [np.s_[:10_000], np.s_[::6]], ids=["block", "stride"])
def test_pruning_keeps_ranks_balanced(strategy, hard):
    x = np.zeros(60_000)  # One pick resolves all but the hard points.
    x[hard] = np.random.default_rng(0).random(10_000)
    search = Search(table(x), Covering(), 0.01, None, lambda step: None)
    getattr(rb.greedy, strategy)()._run(search)
    work = WORLD.allgather(search.surrogate.evaluated)
    assert sum(work) == search.evaluations
    assert max(work) < 1.1 * np.mean(work)


def test_selections_over_ranks():
    values = np.random.default_rng(1).random(400).round(2)  # With ties.
    points, levels = table(values), np.linspace(0.3, 0.999, 90)
    everything = points.everything()
    assert points.worst(everything) == (values.max(), values.argmax())
    expected = {
        np.where(values >= level, values, np.inf).argmin()
        for level in levels
        if level <= values.max()
    }
    assert indices(points, points.successive_maxima(everything, levels)) == sorted(expected)
    top = np.flatnonzero(values >= np.sort(values)[-30])
    assert indices(points, points.largest(everything, 30)) == list(top)
    assert np.ptp(WORLD.allgather(len(points.between(17, 230)))) <= 1


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_tiny_and_repeated_training_sets(coarse, strategy):
    mus = np.asarray(coarse.parameter_space.sample(2))
    for points, size in [(mus[:1], 1), (mus, 2), (np.tile(mus, (40, 1)), 2)]:
        result = rb.train(coarse, points, tol=1e-8, strategy=strategy)
        assert (result.converged, result.reason, result.model.size) == (True, "tolerance", size)
        assert result.selected.shape == (size, 9)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_training_ends_with_a_reason(coarse, strategy):
    mus = np.asarray(coarse.parameter_space.sample(200))
    capped = rb.train(coarse, mus, tol=1e-8, strategy=strategy, max_size=4)
    assert (capped.converged, capped.reason, capped.model.size) == (False, "max_size", 4)
    assert capped.max_error_bound == pytest.approx(capped.model.solve(mus).error_bound.max())
    stuck = rb.train(coarse, mus, tol=1e-30, strategy=strategy)
    assert not stuck.converged
    assert stuck.reason.startswith("stagnation")
    assert stuck.max_error_bound < 1e-9


@pytest.mark.parametrize("relative", [False, True])
def test_zero_solution(relative):
    s = Square()
    k = s.parameter("k", 1, 2)
    problem = s.problem(
        k * s.stiffness * dx, inner(s.constant(0), s.v) * dx, outputs={"s": s.u * dx}
    )
    result = rb.train(problem, problem.parameter_space.sample(9), tol=1e-9, relative=relative)
    answer = result.model.solve([1.5], gradients=True)
    assert (result.converged, result.model.size) == (True, 0)
    assert answer.error_bound == answer.outputs["s"] == answer.gradients["s"][0] == 0
    assert problem.norm(problem.reconstruct(result.model, [1.5])) == 0
    assert rb.pod(problem, [[1.0], [2.0]]).size == 0


def test_an_error_on_one_rank_reaches_all(coarse):
    def progress(step):
        if WORLD.rank == WORLD.size - 1 and step.size == 2:
            raise KeyError("only here")

    with pytest.raises(KeyError, match="only here"):
        rb.train(coarse, coarse.parameter_space.sample(50), tol=1e-6, progress=progress)
