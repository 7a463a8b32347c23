"""Studies that seek a failure."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats

import torchmeso as tm
from reference import limits, maps

pytestmark = pytest.mark.usefixtures("on_cpu")


def assert_honest(estimate, truth, rtol):
    assert abs(float(estimate) - truth) <= min(rtol * truth, 3 * estimate.error)


def test_the_truss_from_300_runs_across_restarts(tmp_path):
    def reopen():
        return tm.Study(maps.TRUSS_INPUTS, runs=300, path=tmp_path / "s.db", limit=lambda sag: 0.14 - sag)

    while not reopen().done:
        ids, inputs = reopen().ask(50)
        reopen().tell(ids, maps.truss(inputs))
    estimate = reopen().failure_probability()
    assert_honest(estimate, maps.TRUSS_TAILS[0.14], 0.05)
    assert estimate.report.runs == 300
    assert (reopen().data().outputs[-100:] - 0.14).abs().median() < 0.002


def test_a_tol_ends_the_search_and_the_runs_serve_other_questions():
    limit, law, truth = limits.four_branch(columns=True)
    study = tm.Study(law, runs=600, tol=0.1, kernels=30, limit=lambda y: y.numpy())
    with ThreadPoolExecutor(2) as executor:
        study.run(lambda z: limit(z[None])[0], executor)
    estimate = study.failure_probability()
    assert_honest(estimate, truth, 0.05)
    assert estimate.report.runs < 600 and len(estimate.design_points) == 4
    capacity = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    beta = study.failure_probability(lambda y: y[:, 2] + capacity).beta
    assert [beta.item(), torch.autograd.grad(beta, capacity)[0].item()] == pytest.approx(
        [3 + 0.5**0.5, 0.5**0.5], rel=0.02
    )
    assert study.result(2).stddev.item() == pytest.approx(2**0.5, rel=1e-6)


def test_failed_runs_steer_nothing_wrong_and_are_never_dropped():
    study = tm.Study(2 * [stats.norm()], runs=120, limit=lambda u: 3 - u)
    while not study.done:
        ids, z = study.ask()
        study.tell(ids, z[:, 0].masked_fill(z[:, 0] > 3.5, torch.nan))
    with pytest.raises(tm.ModelError, match="runs failed"):
        study.failure_probability()
    assert_honest(study.failure_probability(failed=-0.7), stats.norm.sf(3), 0.1)


def test_a_limit_far_beyond_the_runs_warns():
    study, exact = tm.Study(3 * [stats.norm()], runs=60), stats.norm.sf(torch.tensor(6.0).asinh() * 2)
    ids, z = study.ask()
    study.tell(ids, (z.sum(-1) / 3**0.5 / 2).sinh() + 0.01 * (9 * z[:, 0]).sin())
    with pytest.warns(tm.AccuracyWarning, match="in a study with this `limit`"):
        estimate = study.failure_probability(lambda y: 6 - y)
    assert abs(float(estimate) - exact) <= 3 * estimate.error


def test_bad_arguments():
    with pytest.raises(TypeError, match="limit must be a function of the outputs"):
        tm.Study(stats.norm(), runs=30).failure_probability()
    with pytest.raises(TypeError, match="limit must be a function of the outputs"):
        tm.Study(stats.norm(), runs=30, limit=0.14)
    with pytest.raises(ValueError, match="the least that would do is runs=17"):
        tm.Study(stats.norm(), runs=10, limit=lambda u: u)
