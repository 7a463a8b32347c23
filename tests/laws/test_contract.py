"""What every kind of law promises, and how batches of them behave."""

import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import transforms

import torchmeso as tm
from reference.laws import CASES, case, columns
from torchmeso.laws._convert import as_law, join


def t(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("name", CASES)
def test_the_map_gives_the_law_of_the_sources_own_draws(name):
    source = case(name)
    law = as_law(source.law, "law")
    ours, theirs = law.transform(tm.points.normal(4096, law.dim, "sobol")).detach(), source.draw(40_000)
    directions = torch.cat([torch.eye(law.size)[law.random], torch.randn(3, law.size)]).double()
    for direction in directions:
        assert stats.ks_2samp((ours @ direction).cpu(), (theirs @ direction).cpu()).statistic < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_far_values_stay_inside_the_support(name, dtype):
    source = case(name, dtype)
    law = as_law(source.law, "law")
    z = tm.points.normal(256, law.dim, "sobol")
    rows = columns(law.pack(law.transform(12 * z / z.norm(dim=-1, keepdim=True)), dtype))
    assert law.dtype == rows.dtype == dtype
    assert source.inside(rows).all()


@pytest.mark.parametrize("name", CASES)
def test_nothing_is_made_on_the_default_device(name):
    source = case(name, device="cpu").law
    z = tm.points.normal(5, as_law(source, "law").dim, "sobol", device="cpu")
    expected = as_law(source, "law").transform(z)
    with torch.device("meta"):
        law = as_law(source, "law")
        assert torch.equal(law.transform(z), expected)
        assert columns(law.pack(expected, torch.float32)).device.type == "cpu"
        assert law.gaussian is None or law.gaussian.covariance.device.type == "cpu"


@pytest.mark.parametrize("name", CASES)
def test_no_rows_give_no_rows(name):
    law = as_law(case(name).law, "law")
    assert law.transform(torch.zeros(0, law.dim, dtype=torch.float64)).shape == (0, law.size)


@pytest.mark.parametrize("name", CASES)
def test_a_law_expands_to_a_batch_of_copies(name):
    law = as_law(case(name).law, "law")
    batch, z = law.expand(torch.Size([2, 3])), torch.randn(4, 2, 3, law.dim, dtype=torch.float64)
    expected = law.transform(z.flatten(0, 2)).reshape(4, 2, 3, -1)
    torch.testing.assert_close(batch.transform(z), expected)
    torch.testing.assert_close(batch.transform(z[:, :1, :1]), expected[:, :1, :1].expand_as(expected))
    torch.testing.assert_close(batch.element(5).transform(z[:, 1, 2]), expected[:, 1, 2])
    assert batch.bounds().lower.shape == (2, 3, law.size)


def test_an_expanded_list_of_gaussians_has_kernels_for_each_element():
    kernels = as_law([dist.Normal(0.0, 1.0), 2.0], "law").expand(torch.Size([3])).gaussian
    assert [part.shape for part in kernels] == [(3, 1), (3, 1, 2), (3, 1, 2, 2)]


def _mixture(a, components):
    return torch.distributions.MixtureSameFamily(dist.Categorical(logits=torch.stack([a, 1 - a], -1)), components)


def _pair(a):
    return torch.stack([a, 2 * a + 1], -1)


def _correlation(a):
    return torch.eye(2, dtype=a.dtype) + (1 - torch.eye(2, dtype=a.dtype)) * a[..., None, None] / 5


# Each takes a parameter, which may be a batch.
BUILDERS = {
    "normal": lambda a: dist.Normal(a, a),
    "independent": lambda a: dist.Gamma(_pair(a), 1.0).to_event(1),
    "multivariate": lambda a: dist.MultivariateNormal(_pair(a), _correlation(a)),
    "beta": lambda a: dist.Beta(a, 2 * a),
    "inverse gamma": lambda a: dist.InverseGamma(a, a),
    "student": lambda a: dist.StudentT(a),
    "fisher": lambda a: dist.FisherSnedecor(a, 3 + a),
    "affine": lambda a: dist.TransformedDistribution(dist.Beta(t(2.0), t(2.0)), [transforms.AffineTransform(a, -a)]),
    "shifted vector": lambda a: dist.TransformedDistribution(
        dist.Gamma(_pair(a), 1.0).to_event(1), [transforms.AffineTransform(_pair(a), 2.0, event_dim=1)]
    ),
    "icdf only": lambda a: dist.ContinuousBernoulli(a / 8),
    "dirichlet": lambda a: dist.Dirichlet(torch.cat([_pair(a), _pair(a)], -1)),
    "multivariate t": lambda a: dist.MultivariateStudentT(a, _pair(a), torch.linalg.cholesky(_correlation(a))),
    "scalar mixture": lambda a: tm.ScalarMixture(_pair(a), _pair(a), logits=_pair(a)),
    "vector mixture": lambda a: _mixture(a, dist.MultivariateNormal(_pair(_pair(a)), _correlation(_pair(a) / 2))),
    "lognormal mixture": lambda a: _mixture(a, dist.LogNormal(_pair(a), 0.5)),
    "dict": lambda a: {"u": dist.Uniform(a, 5.0), "c": a, "n": 2, "s": stats.gamma(2.0)},
    "copula": lambda a: tm.laws.Copula([dist.Gamma(a, 1.0), dist.LogNormal(t(0.0), a / 3)], _correlation(a)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_batch_and_its_elements_agree_with_single_laws(name):
    values = t([[1.2, 1.7, 2.0], [0.9, 2.3, 1.4]])
    batch = as_law(BUILDERS[name](values), "law")
    z = torch.randn(7, batch.dim, dtype=torch.float64)
    together = batch.transform(z[:, None, None]).flatten(1, 2)
    assert batch.batch_shape == (2, 3)
    for i in (0, 4):
        alone = as_law(BUILDERS[name](values.flatten()[i]), "law").transform(z)
        torch.testing.assert_close(together[:, i], alone)
        torch.testing.assert_close(batch.element(i).transform(z), alone)
        torch.testing.assert_close(batch.expand(torch.Size([2, 2, 3])).element(6 + i).transform(z), alone)


@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_match_finite_differences(name):
    dim = as_law(BUILDERS[name](t(1.3)), "law").dim
    z = (2 * tm.points.normal(3, dim, "sobol")).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda a, z: as_law(BUILDERS[name](a), "law").transform(z), (t(1.3).requires_grad_(), z), atol=1e-6, rtol=1e-5
    )


def test_an_element_of_a_batched_flow():
    step = dist.transforms.Spline(2)
    law = as_law(dist.TransformedDistribution(dist.Normal(torch.zeros(2), 1.0), [step]), "law")
    z = torch.randn(9, 1)
    torch.testing.assert_close(law.element(1).transform(z.double()).float(), step(z.expand(9, 2))[:, 1:])


def test_a_batch_of_scipy_laws():
    law = as_law(stats.gamma([1.0, 2.0, 3.0]), "law")
    assert (law.batch_shape, law.dtype, law.device) == ((3,), None, None)
    assert law.element(2).transform(t([[0.0]])).item() == pytest.approx(stats.gamma(3).median())


def test_joined_gaussians_are_exact_and_their_batches_broadcast():
    law = join(as_law(dist.Normal(t([1.0, 2.0]), 3.0).to_event(1), "a"), as_law(t([[5.0], [6.0], [7.0]]), "b"))
    assert (law.dim, law.size, law.random, law.batch_shape) == (2, 3, [0, 1], (3,))
    torch.testing.assert_close(law.gaussian.mean[2, 0], t([1.0, 2.0, 7.0]))
    torch.testing.assert_close(law.gaussian.covariance[2, 0], t([9.0, 9.0, 0.0]).diag())


def test_float32_rows_stay_inside_their_own_elements_support():
    low = t([0.1, 0.7, 5.3])  # none is a float32
    law = as_law(dist.Uniform(low, low + 0.3), "law")
    rows = law.pack(law.transform(t([-9.0, 9.0]).reshape(2, 1, 1)).reshape(-1, 1), torch.float32).reshape(2, 3)
    assert ((rows > low) & (rows < low + 0.3)).all()


def test_a_dict_gives_each_name_its_own_shape():
    law = as_law({"k": dist.Normal(0.0, 1.0), "v": dist.Normal(torch.zeros(2, 3), 1.0).to_event(2), "c": 4}, "law")
    rows = law.pack(law.transform(torch.zeros(5, 7, dtype=torch.float64)), torch.float32)
    assert {key: tuple(value.shape) for key, value in rows.items()} == {"k": (5,), "v": (5, 2, 3), "c": (5,)}


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        (lambda: {"E": dist.LogNormal(2e8, 4e7)}, ValueError, r"law\['E'\] overflows.*logarithm"),
        (lambda: [1.0, dist.LogNormal(t(2e8), 4e7)], ValueError, r"law\[1\] overflows"),
        (lambda: dist.LogNormal(85.0, 1.0), ValueError, "overflows torch.float32.*use float64"),
        (lambda: stats.lognorm(4e7), ValueError, "overflows"),
        (lambda: stats.gamma(-1.0), ValueError, "law gives NaN"),
        (lambda: stats.gamma, TypeError, "needs its parameters"),
        (lambda: dist.Poisson(3.0), TypeError, "law: Poisson is discrete.*batch"),
        (lambda: [stats.binom(3, 0.5)], TypeError, r"law\[0\]: binom is discrete"),
        (lambda: dist.VonMises(0.0, 1.0), TypeError, "no quantile function.*Samples"),
        (lambda: [dist.Normal(torch.zeros(2), 1), torch.zeros(3)], ValueError, "do not broadcast.*Independent"),
        (lambda: torch.tensor([torch.nan]), ValueError, "must be finite"),
        (lambda: {}, ValueError, "law is empty"),
        (lambda: {"a": {"b": 1.0}}, TypeError, "cannot be nested"),
        (lambda: "normal", TypeError, "law must be .* got str"),
        (lambda: dist.Normal(torch.zeros(10**5), 1).to_event(1), tm.LimitError, "random inputs in law"),
        (lambda: [dist.Normal(torch.zeros(1500), 1).to_event(1)] * 2, tm.LimitError, "3,000 random inputs in law"),
    ],
)
def test_bad_laws_are_refused_by_name(source, error, message):
    with pytest.raises(error, match=message):
        as_law(source(), "law")
