import hashlib
import json
import math
import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

import torchmeso as tm
from torchmeso import _storage

SAMPLES = Path(__file__).parent


def scalar(dtype=torch.float64):
    return tm.ScalarMixture(*torch.tensor([[-1.0, 3.0, 9.0], [1.0, 2.0, 0.5]], dtype=dtype), weights=[0.25, 0.75, 0.0])


def evolution(dtype=torch.float64, **options):
    start = MultivariateNormal(torch.tensor([[1.0, 0.0], [2.0, 0.0]], dtype=dtype), 0.01 * torch.eye(2, dtype=dtype))
    halve = tm.Map(lambda t, x: x / 2)
    return tm.propagate(halve, start, torch.arange(3), kernels=3, method=tm.Classic(), **options)


MIXTURES = {
    "scalar": scalar,
    "float32": lambda: scalar(torch.float32),
    "expanded": lambda: scalar().expand((4, 2)),
    "batched": lambda: tm.GaussianMixture(torch.randn(2, 5, 3), torch.eye(3), logits=torch.randn(2, 5)),
    "thin": lambda: tm.GaussianMixture(torch.zeros(1, 2), scale_tril=torch.tensor([[1.0, 0.0], [1.0, 1e-12]])),
    "singular": lambda: tm.GaussianMixture(torch.zeros(1, 2), torch.ones(2, 2)),
    "with gradients": lambda: tm.ScalarMixture(torch.zeros(2, requires_grad=True), torch.ones(2)),
    "computed": lambda: evolution()[1],
}


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    assert (loaded.batch_shape, loaded.report) == (original.batch_shape, original.report)
    spread = ["scale"] if isinstance(original, tm.ScalarMixture) else ["scale_tril", "covariance_matrix"]
    for name in ["weights", "loc", *spread]:
        torch.testing.assert_close(getattr(loaded, name), getattr(original, name), rtol=0, atol=0)


@pytest.fixture
def path(tmp_path):
    tm.save(scalar(), tmp_path / "result.meso")
    return tmp_path / "result.meso"


def rewrite(path, change=lambda header: None, version=1):
    """Change a file's header, and give it a right checksum again."""
    content = path.read_bytes()
    end = 16 + struct.unpack_from("<I", content, 12)[0]
    header = json.loads(content[16:end])
    change(header)
    text = json.dumps(header).encode()
    body = content[:8] + struct.pack("<II", version, len(text)) + text + content[end:-32]
    path.write_bytes(body + hashlib.sha256(body).digest())


@pytest.mark.parametrize("name", MIXTURES)
def test_mixture_comes_back_bit_for_bit(name, path, device):
    mixture = MIXTURES[name]()
    tm.save(mixture, str(path))
    assert_same(tm.load(str(path), device=device), mixture)


@pytest.mark.parametrize("options", [{}, {"dtype": torch.float32, "output": lambda t, x: x[:, 0]}])
def test_evolution_comes_back_bit_for_bit(options, path, device):
    original = evolution(**options)
    tm.save(original, path)
    loaded = tm.load(path, device=device)
    assert isinstance(loaded, tm.Evolution)
    assert loaded.report == original.report is not None
    torch.testing.assert_close(loaded.t, original.t, rtol=0, atol=0)
    for pair in zip(loaded, original, strict=True):
        assert_same(*pair)


def test_samples_of_format_1_load():
    mixture = tm.load(SAMPLES / "mixture-v1.meso")
    assert mixture.log_prob(0.0).item() == pytest.approx(-2.2158407729)
    assert mixture.report is None
    halving = tm.load(SAMPLES / "evolution-v1.meso")
    assert halving.t.tolist() == [0, 1, 2]
    np.testing.assert_allclose(halving.mean[..., 0], [[1, 0.5, 0.25], [2, 1, 0.5]])
    assert halving.report == tm.Report(runs=24, kernels=3)


def test_a_sampled_result_needs_format_2(path):
    walk = tm.SDE(lambda t, x: -x, torch.eye(1))
    tm.save(tm.propagate(walk, torch.zeros(1), [0, 1], tol=0.5, method=tm.Paths(256)), path)
    assert path.read_bytes()[8] == 2 and tm.load(path).report.method == "paths"


def test_own_times_need_format_2(path):
    sample = SAMPLES / f"evolution-v{_storage.VERSION}.meso"
    halving = tm.load(sample)
    np.testing.assert_array_equal(halving.t, [[0, 1, 2], [0.5, 3, math.nan]])
    np.testing.assert_allclose(halving.mean[..., 0], [[1, 0.5, 0.25], [2, 1, 1]])
    tm.save(halving, path)
    assert path.read_bytes() == sample.read_bytes() and path.read_bytes()[8] == 2
    tm.save(evolution(), path)
    assert path.read_bytes()[8] == 1
    rewrite(path, lambda header: header["arrays"][0].update(shape=[3, 1]), version=2)
    with pytest.raises(ValueError, match="does not follow format 2"):
        tm.load(path)


def test_layout_is_the_documented_one(path):
    content = path.read_bytes()
    magic, version, length = struct.unpack_from("<8sII", content)
    assert (magic, version, length % 8) == (b"\x89MESO\r\n\x1a", 1, 0)
    names = [array["name"] for array in json.loads(content[16 : 16 + length])["arrays"]]
    assert names == ["log_weight", "mean", "scale_tril"]
    expected = [math.log(0.25), math.log(0.75), -math.inf, -1, 3, 9, 1, 2, 0.5]
    np.testing.assert_allclose(np.frombuffer(content[16 + length : -32], "<f8"), expected)


def test_any_changed_byte_and_any_cut_is_refused(path):
    content = path.read_bytes()
    for i in range(len(content)):
        for damaged in (content[:i], content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"damaged|newer"):
                tm.load(path)


def test_newer_format_is_refused(path):
    rewrite(path, version=_storage.VERSION + 1)
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        tm.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header.pop("dtype"),
        lambda header: header.update(dtype="int64"),
        lambda header: header.update(kind="study"),
        lambda header: header.update(report={"colour": 1}),
        lambda header: header["arrays"][1].update(shape=[10**9, 10**9]),
        lambda header: header["arrays"][1].update(shape=[1, 3]),
    ],
)
def test_header_that_makes_no_sense_is_refused(path, change):
    rewrite(path, change)
    with pytest.raises(ValueError, match="does not follow format"):
        tm.load(path)


def test_pickle_is_refused_unread(path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(path.parent / "ran"),)

    path.write_bytes(pickle.dumps(MakesFolder()))
    with pytest.raises(ValueError, match=r"not written by tm\.save"):
        tm.load(path)
    assert not (path.parent / "ran").exists()


def test_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        tm.save(scalar(torch.float32), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_bad_arguments(path, monkeypatch):
    with pytest.raises(TypeError, match=r"order is \(result, path\)"):
        tm.save(path, scalar())
    with pytest.raises(FileNotFoundError, match="folder"):
        tm.save(scalar(), path.parent / "absent" / "result.meso")
    monkeypatch.setattr(_storage, "MAX_FILE_BYTES", 10)
    with pytest.raises(tm.LimitError, match="bytes in a file"):
        tm.save(scalar(), path)


def test_default_device_is_not_used(path):
    original = scalar().to("cpu")
    with torch.device("meta"):
        tm.save(original, path)
        loaded = tm.load(path)
    assert_same(loaded, original)
