import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, Normal

import torchmeso as tm

LAW = [stats.norm(1, 0.5), stats.uniform(0, 2)]


def model(x):
    return x[:, 0] ** 2 + x[:, 1].sin()


def finish(study, function=model):
    while not study.done:
        ids, inputs = study.ask()
        assert len(ids)
        study.tell(ids, function(inputs))
    return study


def assert_same(first, second):
    assert type(first) is type(second)
    assert first.report == second.report
    for name in ("weights", "loc", "variance"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("tol", [None, 0.05])
def test_any_order_in_parts_across_restarts_equals_pushforward(tmp_path, tol):
    def reopen():
        return tm.Study(LAW, runs=150, kernels=60, tol=tol, path=tmp_path / "s.db")

    def wavy(x):
        return model(x) + (3 * x[:, 0]).sin()

    while not reopen().done:
        ids, inputs = reopen().ask(23)
        for part in torch.randperm(len(ids)).chunk(2):
            reopen().tell(ids[part], wavy(inputs[part]))
    assert_same(reopen().result(), tm.pushforward(wavy, LAW, runs=150, kernels=60, tol=tol))
    assert [path.name for path in tmp_path.iterdir()] == ["s.db"]


def test_a_dict_law_in_float32_equals_pushforward():
    law = {"E": LogNormal(20.0, 0.1), "load": Normal(1e-3, 1e-4), "length": 3.0}

    def deflection(p):
        return torch.stack([p["load"] * p["length"] / p["E"], p["load"]], -1)

    study = finish(tm.Study(law, runs=40, kernels=30), deflection)
    assert study.data().inputs["E"].dtype == torch.float32
    assert_same(study.result(), tm.pushforward(deflection, law, runs=40, kernels=30))


def test_ask_is_empty_while_a_round_is_out():
    study = tm.Study(LAW, runs=500, tol=0.01)
    first, x = study.ask(5)
    rest, more = study.ask()
    assert study.pending.tolist() == first.tolist() + rest.tolist()
    assert len(study.pending) < 500
    study.tell(rest, model(more))
    ids, inputs = study.ask()
    assert (ids.shape, inputs.shape, study.done) == ((0,), (0, 2), False)
    study.tell(ids, model(inputs))
    assert study.pending.tolist() == first.tolist()
    for run, value in zip(first.tolist(), model(x).tolist(), strict=True):
        study.tell(run, value)
    assert len(study.pending) == 0


def test_runs_left_out_come_again_last(tmp_path):
    study = tm.Study(LAW, runs=8, path=tmp_path / "s.db")
    ids, inputs = study.ask(3)
    study.tell(ids[:1], model(inputs[:1]))
    again = tm.Study(LAW, runs=8, path=tmp_path / "s.db")
    assert again.pending.tolist() == [1, 2]
    later, repeated = again.ask()
    assert later.tolist() == [3, 4, 5, 6, 7, 1, 2]
    assert torch.equal(repeated[-2:], inputs[1:])


def test_extend_keeps_the_runs_and_survives_a_restart(tmp_path):
    study = finish(tm.Study(LAW, runs=20, kernels=40, path=tmp_path / "s.db"))
    study.extend(50)
    study = tm.Study(LAW, runs=20, kernels=40, path=tmp_path / "s.db")
    ids, inputs = study.ask()
    assert ids.tolist() == list(range(20, 50))
    study.tell(ids, model(inputs))
    assert_same(study.result(), tm.pushforward(model, LAW, runs=50, kernels=40))
    with pytest.raises(ValueError, match="new total"):
        study.extend(10)


def test_failed_runs_are_never_dropped():
    study = finish(tm.Study(stats.norm(1, 1), runs=200, kernels=200), lambda x: x[:, 0].sqrt())
    with pytest.raises(tm.ModelError, match=r"about 1[56](\.\d)?% of the probability.*NaN"):
        study.result()
    assert float(study.result(failed=-5.0).cdf(-2.0)) == pytest.approx(stats.norm.cdf(-1), abs=0.01)
    with pytest.raises(ValueError, match="failed must be finite"):
        study.result(failed=float("inf"))


def test_a_failure_is_recorded_and_can_be_tried_again(tmp_path):
    study = tm.Study(LAW, runs=100, kernels=40, tol=0.02, path=tmp_path / "s.db")
    ids, _ = study.ask(2)
    study.fail(ids, "no licence")
    study = finish(study)
    assert tm.Study(LAW, runs=100, path=tmp_path / "s.db").failures == {0: "no licence", 1: "no licence"}
    with pytest.raises(tm.ModelError, match="no licence"):
        study.result()
    assert study.retry().tolist() == [0, 1]
    assert not study.done
    assert float(finish(study).result().mean) == pytest.approx(1.25 + (1 - np.cos(2)) / 2, rel=0.01)
    assert study.failures == {}


def test_a_masked_output_is_a_failure():
    study = tm.Study(LAW, runs=8)
    study.tell(study.ask(3)[0], np.ma.masked_equal([1, -999, 2], -999))
    assert (list(study.failures), study.data().outputs.tolist()) == ([1], [1, 2])


def test_nothing_but_failures_ends_the_study():
    study = finish(tm.Study(LAW, runs=500, tol=0.01), lambda x: x[:, 0] * torch.nan)
    with pytest.raises(tm.ModelError, match="100%"):
        study.result(failed=0.0)


def test_output_picks_what_is_reported():
    study = finish(tm.Study(stats.norm(), runs=12), lambda x: (x * torch.arange(6)).reshape(-1, 2, 3))
    assert study.data().outputs.shape == (12, 2, 3)
    assert float(study.result(lambda y: y[:, 1, 2]).stddev) == pytest.approx(5)
    assert study.result(1).stddev.tolist() == pytest.approx([3, 4, 5])
    with pytest.raises(ValueError, match="Pass output="):
        study.result()
    with pytest.raises(ValueError, match="columns from 0 to 1"):
        study.result(2)


def test_an_unfinished_study_uses_its_leading_runs_and_warns():
    study = tm.Study(LAW, runs=60, kernels=40)
    ids, inputs = study.ask()
    study.tell(ids[31:], model(inputs[31:]))
    with pytest.raises(ValueError, match="not done"):
        study.result()
    study.tell(ids[:30], model(inputs[:30]))
    with pytest.warns(tm.AccuracyWarning, match="not done"):
        assert study.result().report.runs == 30


def test_a_bad_tell_stores_nothing():
    study = tm.Study(LAW, runs=8)
    study.ask()
    study.tell([0], [1.0])
    study.tell([0], [1.0])
    for ids, outputs, message in [
        ([1, 0], [2.0, 3.0], "never replaced"),
        ([1, 8], [2.0, 3.0], "ids must"),
        ([1, 2], [2.0], "a row for each"),
        ([1], [[2.0, 3.0]], r"the shape \(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.tell(ids, outputs)
    with pytest.raises(TypeError, match="outputs must be real"):
        study.tell([1], ["high"])
    with pytest.raises(ValueError, match="never replaced"):
        study.fail([0], "late")
    assert study.data().ids.tolist() == [0]


@pytest.mark.parametrize(
    "other",
    [
        [stats.norm(1, 0.5001), LAW[1]],
        LAW[::-1],
        [*LAW, 2.0],
        dict(zip("ab", LAW, strict=True)),
        [stats.t(30, 1, 0.5), LAW[1]],
    ],
)
def test_a_file_for_another_law_is_refused_untouched(tmp_path, other):
    path = tmp_path / "s.db"
    finish(tm.Study(LAW, runs=8, path=path))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another law"):
        tm.Study(other, runs=50, path=path)
    assert path.read_bytes() == before


def test_newer_and_foreign_files_are_refused_untouched(tmp_path):
    tm.Study(LAW, runs=8, path=tmp_path / "newer")
    for name, statement in [("newer", "PRAGMA user_version = 3"), ("database", "CREATE TABLE other (a)")]:
        with closing(sqlite3.connect(tmp_path / name)) as db:
            db.execute(statement)
    (tmp_path / "text").write_text("time, load\n" * 100)
    for name, message in [("newer", "Upgrade"), ("database", "not a study"), ("text", "not a study")]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=message):
            tm.Study(LAW, runs=8, path=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(ValueError, match="folder that exists"):
        tm.Study(LAW, runs=8, path=tmp_path / "absent" / "s.db")


def test_the_sample_file_of_format_1_goes_on(tmp_path):
    """It has 40 runs of `model`: 0 to 29 done, 30 failed, 31 and 32 out."""
    path = shutil.copy(Path(__file__).parent / "study-v1.sqlite", tmp_path)
    study = tm.Study(LAW, runs=40, kernels=60, path=path)
    ids, inputs, outputs = study.data()
    torch.testing.assert_close(outputs, model(inputs))
    assert (len(ids), study.pending.tolist(), study.failures) == (30, [31, 32], {30: "no convergence"})
    study.retry()
    assert float(finish(study).result().mean) == pytest.approx(1.25 + (1 - np.cos(2)) / 2, rel=0.01)


def test_limits_and_bad_arguments(tmp_path):
    with pytest.raises(tm.LimitError, match="bytes in the study's file"):
        tm.Study([stats.norm()] * 200, runs=10**7, path=tmp_path / "s.db")
    with pytest.raises(ValueError, match="at least 4"):
        tm.Study(LAW, runs=3, path=tmp_path / "s.db")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="Independent"):
        tm.Study(Normal(torch.zeros(2), 1), runs=8)
    study = tm.Study(LAW, runs=5000)
    with pytest.raises(tm.LimitError, match="return fewer"):
        study.tell(study.ask(1)[0], np.zeros((1, 10**6)))


def test_tensors_follow_the_law_not_the_default_device():
    law = [Normal(torch.zeros((), device="cpu"), torch.ones((), device="cpu"))] * 2
    with torch.device("meta"):
        result = finish(tm.Study(law, runs=64, kernels=30, tol=0.1), lambda x: x.sum(-1)).result()
    assert float(result.variance) == pytest.approx(2, rel=1e-4)
