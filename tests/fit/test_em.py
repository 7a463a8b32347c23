import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

import torchmeso as tm

F64 = {"dtype": torch.float64}
FULL = ("covariance", "weights", "loc")
SHAPES = ["homogeneous", "inscribed", "adaptive"]


def bent(*shape):
    z = torch.randn(*shape, 2, **F64)
    return torch.stack([z[..., 0], z[..., 1] + z[..., 0] ** 2 / 2], -1)


def textbook_step(x, weights, loc, covariance, learn):
    shares = np.stack(
        [w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in zip(weights, loc, covariance, strict=True)]
    )
    shares /= shares.sum(0)
    weights = shares.mean(1) if "weights" in learn else weights
    loc = shares @ x / shares.sum(1)[:, None] if "loc" in learn else loc
    return weights, loc, np.stack([(s * (x - m).T) @ (x - m) / s.sum() for s, m in zip(shares, loc, strict=True)])


@pytest.mark.parametrize("learn", [("covariance",), ("covariance", "weights"), FULL])
@pytest.mark.parametrize("narrow", [1.0, 1e-6])
def test_iterations_match_the_textbook(learn, narrow):
    x = torch.cat([bent(30_000), 1 + narrow * bent(100)])
    loc, covariance = torch.cat([x[:9], x[-1:]]), torch.eye(2, **F64).repeat(10, 1, 1)
    covariance[-1] *= narrow**2
    em = tm.MixtureEM(loc, covariance_matrix=covariance, learn=learn, max_iter=3, tol=0)
    fit, expected = em(x), (np.full(10, 0.1), loc.cpu().numpy(), covariance.cpu().numpy())
    for _ in range(3):
        expected = textbook_step(x.cpu().numpy(), *expected, learn)
    for found, wanted in zip((fit.weights, fit.loc, fit.covariance_matrix), expected, strict=True):
        np.testing.assert_allclose(found.cpu(), wanted, rtol=1e-6)
    assert em.log_likelihood.shape == (3,)
    torch.testing.assert_close(em.log_likelihood[-1], fit.log_prob(x).mean())


def test_it_starts_from_the_clusters_covariances():
    x = bent(2000)
    centres, labels, _ = tm.points.kmeans(x, 5, max_iter=1000)
    start = tm.MixtureEM(centres, learn=("weights",), max_iter=1)(x).covariance_matrix
    expected = torch.stack([x[labels == k].T.cov(correction=0) for k in range(5)])
    torch.testing.assert_close(start, expected, rtol=0, atol=0.05)


@pytest.mark.parametrize("shape", ["homogeneous", "adaptive"])
@pytest.mark.parametrize("learn", [("covariance",), FULL])
def test_the_likelihood_never_falls(shape, learn):
    x = bent(400)
    em = tm.MixtureEM(x[:30] + 0.01, shape=shape, learn=learn, max_iter=25, tol=0)
    em(x)
    assert em.log_likelihood.diff().min() > -1e-10
    assert em.log_likelihood[-1] > em.log_likelihood[0]


def test_the_shapes():
    loc = torch.tensor([[0.0, 0.0], [20.0, 0.0], [20.0, 30.0]], **F64)
    x = (loc + torch.randn(4000, 3, 2, **F64) * torch.tensor([1.0, 2.0])).flatten(0, 1)
    fits = {shape: tm.MixtureEM(loc, shape=shape)(x).covariance_matrix for shape in SHAPES}
    eye = torch.eye(2, **F64).expand(3, 2, 2)
    torch.testing.assert_close(fits["homogeneous"], (x.view(-1, 3, 2) - loc).square().mean() * eye)
    torch.testing.assert_close(fits["inscribed"], torch.tensor([100, 100, 225])[:, None, None] * eye)
    offsets = (x.view(-1, 3, 2) - loc).movedim(1, 0)
    torch.testing.assert_close(fits["adaptive"], offsets.mT @ offsets / 4000)


@pytest.mark.parametrize("shape", SHAPES)
def test_batch_elements_stop_on_their_own(shape):
    x, loc = bent(3, 500), bent(4)
    em = tm.MixtureEM(loc, shape=shape, learn=FULL, tol=1e-3)
    batch = em(x)
    assert em.log_likelihood.shape[1:] == batch.batch_shape == (3,)
    for i in range(3):
        torch.testing.assert_close(batch.covariance_matrix[i], em(x[i]).covariance_matrix)


def test_sample_weights_are_repeats():
    x, repeats = bent(600), torch.randint(0, 4, (600,))
    em = tm.MixtureEM(x[:4], learn=FULL, max_iter=10)
    torch.testing.assert_close(em(x, repeats).covariance_matrix, em(x.repeat_interleave(repeats, 0)).covariance_matrix)


def test_the_fit_follows_a_change_of_units():
    x, units = bent(1000), torch.tensor([1e-5, 1e8], **F64)
    plain, scaled = (tm.MixtureEM(y[:6], learn=FULL)(y) for y in (x, (x + 100) * units))
    torch.testing.assert_close(scaled.covariance_matrix / units / units[:, None], plain.covariance_matrix)


def test_a_float32_offset():
    x = torch.tensor([[20000.0], [20001.0], [20002.0], [20003.0]])
    fit = tm.MixtureEM(x[:1], learn=FULL)(x)
    assert (fit.variance.dtype, fit.variance.item()) == (torch.float32, 1.25)


def test_narrow_clusters_far_apart():
    x = torch.randn(2, 300, 1, **F64) + torch.tensor([-1e9, 1e9])[:, None, None]
    fit = tm.MixtureEM([[-1e8], [2e9]], learn=FULL)(x.flatten(0, 1))
    torch.testing.assert_close(fit.covariance_matrix.flatten(), x.var(1, correction=0).flatten(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("learn", [("covariance",), FULL])
def test_few_distinct_points_give_a_finite_mixture_and_say_so(learn):
    x = torch.tensor([2.0] * 5 + [7.0] * 5)[:, None]
    with pytest.warns(tm.AccuracyWarning, match="too few distinct points"):
        fit = tm.MixtureEM(torch.tensor([[2.0], [4.0], [7.0]]), learn=learn)(x)
    assert fit.log_prob(x).isfinite().all()


def test_constant_and_dependent_columns_give_singular_kernels():
    x = bent(500)
    wide = torch.cat([torch.full_like(x[:, :1], 0.1), x, x.sum(-1, keepdim=True)], -1)
    fit = tm.MixtureEM(wide[:1], learn=FULL)(wide)
    torch.testing.assert_close(fit.covariance, wide.T.cov(correction=0))
    assert tm.MixtureEM(wide[:5], learn=FULL)(wide).stddev[0] == 0


def test_a_kernel_without_points_or_weight_keeps_its_start():
    loc = [[0.0, 0.0], [1e3, 0.0], [0.0, 1.0]]
    fit = tm.MixtureEM(loc, weights=[1, 1, 0], covariance_matrix=np.eye(2), learn=FULL)(bent(200))
    assert fit.weights.tolist() == [1, pytest.approx(0, abs=1e-100), 0]
    np.testing.assert_allclose(fit.loc[1:].cpu(), loc[1:], atol=1e-9)
    np.testing.assert_allclose(fit.covariance_matrix[1].cpu(), np.eye(2), atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_gradients_of_the_fit(shape):
    def fit(x, loc, weight):
        return tm.MixtureEM(loc, shape=shape, learn=FULL, max_iter=3, tol=0)(x, weight).log_prob([0.3, 0.2])

    inputs = bent(60), torch.tensor([[-1, 0.0], [1, 0.5]], **F64), 1 + torch.rand(60, **F64)
    assert gradcheck(fit, [part.requires_grad_() for part in inputs], fast_mode=True)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_a_module(shape):
    x = bent(200).cpu()
    with torch.device("meta"):
        em, other = tm.MixtureEM(x[:3], weights=[1, 2, 3], shape=shape), tm.MixtureEM(x[3:6], shape=shape)
        first = em(x)
        other.load_state_dict(em.state_dict())
        assert torch.equal(other(x).covariance_matrix, first.covariance_matrix)
        single = em.to(torch.float32)(x.float())
    torch.testing.assert_close(single.covariance, first.covariance.float(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: tm.MixtureEM(x[0]), "loc must have shape"),
        (lambda x: tm.MixtureEM(x[:2], shape="round"), "shape must be one of"),
        (lambda x: tm.MixtureEM(x[:2], learn=("means",)), "learn must be one of"),
        (lambda x: tm.MixtureEM(x[:2], tol=-1), "tol must be"),
        (lambda x: tm.MixtureEM(x[:2])(x.T), "x must have shape"),
        (lambda x: tm.MixtureEM(x[:2])(x.log()), "x must be finite"),
        (lambda x: tm.MixtureEM(x[:2])(x, x[:, 0]), "sample_weight must be finite, not negative"),
        (lambda x: tm.MixtureEM(x[:2])(x, x[0]), "sample_weight must have shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(bent(30))
