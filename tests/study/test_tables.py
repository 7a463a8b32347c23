"""Runs that were made elsewhere."""

import numpy as np
import pandas
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, MultivariateNormal, Normal, Uniform

import torchmeso as tm
from reference import maps

pytestmark = pytest.mark.usefixtures("on_cpu")
LAW = {"load": stats.lognorm(0.2), "gap": stats.uniform(0, 2), "span": 3.0}


def table(law, count, seed=0):
    random = np.random.default_rng(seed)
    return pandas.DataFrame({name: one.rvs(count, random) for name, one in law.items() if hasattr(one, "rvs")})


def model(x):
    return x["load"] * x["gap"]


def test_the_truss_from_300_random_runs(tmp_path):
    runs = table(maps.TRUSS_INPUTS, 300)
    tm.Study(maps.TRUSS_INPUTS, runs=300, path=tmp_path / "s.db").add(runs[runs.columns[::-1]], maps.truss(runs))
    study = tm.Study(maps.TRUSS_INPUTS, runs=300, path=tmp_path / "s.db")
    assert study.done and study.data().outputs.max() < 0.14
    estimate, truth = study.failure_probability(lambda sag: 0.14 - sag), maps.TRUSS_TAILS[0.14]
    assert abs(float(estimate) - truth) <= min(0.3 * truth, 3 * estimate.error)
    assert maps.truss(estimate.design_points).item() == pytest.approx(0.14, rel=0.01)


def test_indices_and_a_density_from_random_runs():
    study, x = (
        tm.Study(maps.ISHIGAMI_INPUTS, runs=8, kernels=1),
        np.random.default_rng(0).uniform(-np.pi, np.pi, (200, 3)),
    )
    assert study.add(x, maps.ishigami(torch.tensor(x))).tolist() == list(range(200))
    np.testing.assert_allclose(study.sensitivity().total, maps.ISHIGAMI_TOTAL, atol=0.005)
    assert study.result().variance.item() == pytest.approx(13.844588, rel=0.005)


CORRELATED = MultivariateNormal(torch.tensor([1e8, 2e-5]).double(), torch.tensor([[1e14, 5.0], [5.0, 1e-12]]).double())
COPULA = tm.laws.Copula([stats.gamma(3), 2.0, stats.uniform()], [[1, -0.6], [-0.6, 1]], kind="normal")


@pytest.mark.parametrize(
    "law",
    [
        CORRELATED,
        COPULA,
        [COPULA, CORRELATED, stats.weibull_min(2)],
        [Uniform(0.0, 1.0), Normal(5.0, 0.1)],
        stats.expon(),
    ],
)
def test_a_table_of_a_study_s_own_runs_gives_its_result(law):
    own, other = tm.Study(law, runs=30, kernels=1), tm.Study(law, runs=30, kernels=1)
    ids, inputs = own.ask()
    outputs = (inputs.double() / inputs[0]).sum(-1)
    own.tell(ids, outputs)
    other.add(inputs, outputs)
    torch.testing.assert_close(
        other._table.tensor("z", ids.tolist()), own._table.tensor("z", ids.tolist()), rtol=0, atol=0.01
    )
    assert other.result().mean.item() == pytest.approx(own.result().mean.item(), rel=2e-3)


def test_added_runs_count_and_a_second_add_changes_nothing(tmp_path):
    runs = table(LAW, 20)
    runs.loc[0, "gap"] = 0.0  # the edge of the support

    def start():
        study = tm.Study(LAW, runs=50, kernels=1, path=tmp_path / "s.db")
        assert not study.done
        assert study.add(runs.to_records(index=False), {"u": model(runs)}).tolist() == list(range(20))
        return study

    ids, inputs = start().ask(7)
    start().tell(ids, model(inputs))
    study = start()
    ids, inputs = study.ask()
    study.tell(ids, model(inputs))
    assert study.done and len(study.data().inputs["gap"].unique()) == 50 == study.result().report.runs
    assert study.result().mean.item() == pytest.approx(np.exp(0.02), rel=2e-3)


def test_with_a_tol_a_table_that_is_enough_needs_no_more_runs():
    study, runs = tm.Study(LAW, runs=500, tol=0.1), table(LAW, 60)
    study.add(runs, model(runs))
    assert study.done


def test_outputs_are_matched_by_name():
    study, runs = tm.Study(LAW, runs=8), table(LAW, 4)
    study.add(runs[:2], {"u": [1, 2], "v": [3, 4]})
    study.add(runs[2:].astype(str), pandas.DataFrame({"v": [7, 8], "u": [5, 6]}))
    assert study.data().outputs.tolist() == [[1, 3], [2, 4], [5, 7], [6, 8]]
    with pytest.raises(ValueError, match=r"the study's are \['u', 'v'\]"):
        study.add(runs[:1], {"u": [1], "w": [3]})


def test_a_table_that_covers_part_of_the_law_says_so():
    study, x = tm.Study(2 * [stats.norm()], runs=8, kernels=20), np.random.default_rng(0).uniform(-1, 1, (100, 2))
    study.add(x, np.tanh(x).sum(-1) + x[:, 0] ** 9)
    assert study.result().report.error > 0.3 and study.sensitivity().error.min() > 0.3


def changed(name, row, value):
    def change(inputs, outputs):
        part = outputs if name == "u" else inputs
        part[name] = [value if i == row else old for i, old in enumerate(part[name])]

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda inputs, _: inputs.pop("gap"), r"lacks the columns \['gap'\]"),
        (
            lambda inputs, _: inputs.update(Load=inputs.pop("load")),
            r"\['load'\] and has the unknown columns \['Load'\]",
        ),
        (changed("gap", 3, 2.1), r"Row 3 of inputs has 'gap' = 2.1, .* outside the support"),
        (changed("load", 1, -1.0), r"Row 1 of inputs has 'load' = -1"),
        (changed("load", 1, 1e3), r"Row 1 of inputs has 'load' = 1000, .* Check the units"),
        (changed("span", 2, 3.5), r"Row 2 of inputs has 'span' = 3.5"),
        (changed("load", 4, np.nan), r"Row 4 of inputs has NaN .* in 'load'"),
        (changed("load", 4, "1,5"), r"Row 4 of inputs\['load'\] has '1,5', which is not a number"),
        (changed("u", 2, np.inf), r"Row 2 of outputs has NaN or an infinite"),
        (changed("u", 2, None), r"Row 2 of outputs\['u'\] has None"),
        (lambda _, outputs: outputs.update(u=np.ma.masked_equal(outputs["u"], 3)), "Row 3 of outputs has NaN"),
        (changed("load", 4, 1.1), "Row 4 has the inputs of row 1, but another output"),
        (changed("load", 4, 0.5), "Row 4 has the inputs of the stored run 0, but another output"),
        (lambda _, outputs: outputs["u"].pop(), "a row for each of the 5 inputs"),
        (lambda inputs, _: inputs["gap"].pop(), "columns of one length"),
    ],
)
def test_a_bad_table_names_its_row_and_stores_nothing(tmp_path, change, message):
    study = tm.Study(LAW, runs=8, path=tmp_path / "s.db")
    study.add([[0.5, 1.0, 3.0]], [9.0])
    assert not study.done
    before = (tmp_path / "s.db").read_bytes()
    inputs, outputs = {"gap": 5 * [1.0], "span": 5 * [3], "load": [1.0, 1.1, 1.2, 1.3, 1.4]}, {"u": [0, 1, 2, 3, 4]}
    change(inputs, outputs)
    with pytest.raises(ValueError, match=message):
        study.add(inputs, outputs)
    assert (tmp_path / "s.db").read_bytes() == before


def test_what_cannot_be_matched_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="independent inputs, Gaussians and copulas only"):
        tm.Study(Dirichlet(torch.ones(3)), runs=8).add([[0.2, 0.3, 0.5]], [1.0])
    with pytest.raises(ValueError, match="no names to match"):
        tm.Study([stats.norm()], runs=8).add({"a": [1.0]}, [1.0])
    with pytest.raises(ValueError, match=r"Row 1 of inputs has 'x\[1\]' = 40"):
        tm.Study(2 * [stats.norm()], runs=8).add([[0, 1], [2, 40]], [1.0, 2.0])
    with pytest.raises(ValueError, match="depend on each other"):
        tm.Study(COPULA, runs=8).sensitivity()
