"""Entropy, divergence and mode, against closed forms, scipy and differences."""

import math

import numpy as np
import pyro.distributions
import pytest
import torch
from scipy import integrate, optimize, special, stats
from torch import distributions as td
from torch.distributions import kl_divergence

import torchmeso as tm


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def normals(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gaussian(dim, *batch):
    root = normals(*batch, dim, dim + 2)
    return td.MultivariateNormal(normals(*batch, dim), root @ root.mT)


def alone(law, copies=1):
    return tm.GaussianMixture(law.loc[..., None, :], law.covariance_matrix[..., None, :, :], weights=[1] * copies)


def by_quad(p, q):
    """−E_p log q of scalar mixtures."""

    def log_density(mixture):
        weights, loc, scale = (part.cpu().numpy() for part in (mixture.weights, mixture.loc, mixture.scale))
        return lambda x: special.logsumexp(stats.norm.logpdf(x[..., None], loc, scale) + np.log(weights), axis=-1)

    log_p, log_q = log_density(p), log_density(q)
    edges = torch.cat([(m.loc + m.scale * torch.linspace(-12, 12, 97)[:, None]).flatten() for m in (p, q)]).unique()
    low, width = edges[:-1].cpu().numpy(), edges.diff().cpu().numpy()
    return integrate.quad_vec(lambda u: -np.exp(log_p(low + u * width)) * log_q(low + u * width) @ width, 0, 1)[0]


def product(first, second, matrix):
    """The law of matrix (X, Y) for independent scalar mixtures, whose entropies and divergences add."""
    loc, scale, weights = (
        torch.cartesian_prod(getattr(first, name), getattr(second, name)) for name in ("loc", "scale", "weights")
    )
    root = matrix * scale[:, None]
    return tm.GaussianMixture(loc @ matrix.T, root @ root.mT, weights=weights.prod(-1))


@pytest.fixture
def hard():
    return {
        "spike": tm.ScalarMixture([0.0, 0.37], [1.0, 1e-3], weights=[0.7, 0.3]),
        "apart": tm.ScalarMixture([-2.0, 1.7], [0.3, 0.2], weights=[0.4, 0.6]),
        "plain": tm.ScalarMixture([-1.0, 0.5, 2.0], [1.0, 0.6, 1.5]),
    }


@pytest.mark.parametrize(("dim", "copies"), [(1, 1), (2, 1), (30, 1), (1, 2), (2, 2), (4, 2), (30, 2)])
def test_gaussians_have_torchs_values(dim, copies):
    p, q = gaussian(dim, 3), gaussian(dim, 2, 1)
    close = {"rtol": 0, "atol": 1e-6 if copies > 1 and dim < 3 else 1e-9}
    torch.testing.assert_close(alone(p, copies).entropy(), p.entropy(), **close)
    torch.testing.assert_close(alone(p, copies).mode, p.loc)
    for pair in [(alone(p, copies), alone(q, copies)), (p, alone(q, copies)), (alone(p, copies), q)]:
        torch.testing.assert_close(kl_divergence(*pair), kl_divergence(p, q), **close)


def test_on_the_line(hard):
    for p in hard.values():
        entropy = by_quad(p, p)
        assert p.entropy().item() == pytest.approx(entropy, abs=1e-6)
        for q in hard.values():
            assert kl_divergence(p, q).item() == pytest.approx(by_quad(p, q) - entropy, abs=1e-6)


@pytest.mark.parametrize("angle", [0.0, 0.6])
def test_in_the_plane_with_ridges_that_cross_and_in_any_units(hard, angle):
    matrix = tensor([math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]) * tensor([1e-6], [1e3])
    spike, apart, plain = hard.values()
    p, q = product(spike, spike, matrix), product(apart, plain, matrix)
    entropy = by_quad(spike, spike)
    assert p.entropy().item() == pytest.approx(2 * entropy + math.log(1e-3), abs=1e-5)
    expected = by_quad(spike, apart) + by_quad(spike, plain) - 2 * entropy
    assert kl_divergence(p, q).item() == pytest.approx(expected, abs=1e-5)


def test_the_small_overlap_of_two_thin_ridges_is_counted():
    """Within the crossing, each ridge is constant along itself."""
    thin, u = 1e-3, np.linspace(-10, 10, 401)
    roots = tensor([[1, thin], [1, -thin]], [[1, thin], [-1, thin]]) / math.sqrt(2)
    cross = tm.GaussianMixture([[0.3, 0.3], [0.7, -0.7]], roots @ roots.mT)
    a, b = np.meshgrid(*(stats.norm.pdf(math.sqrt(2) * away) * stats.norm.pdf(u) / 2 for away in (0.3, 0.7)))
    overlap = thin * (special.entr(a) + special.entr(b) - special.entr(a + b)).sum() * (u[1] - u[0]) ** 2
    assert math.log(4 * math.pi * math.e * thin) - cross.entropy().item() == pytest.approx(overlap, rel=0.01)


def test_more_dimensions_agree_with_draws():
    p, q = (tm.GaussianMixture(law.loc, law.covariance_matrix) for law in (gaussian(4, 3), gaussian(4, 2)))
    x = p.sample((200_000,))
    for value, terms in [(p.entropy(), -p.log_prob(x)), (kl_divergence(p, q), p.log_prob(x) - q.log_prob(x))]:
        assert (value - terms.mean()).abs() < 4 * terms.std() / len(x) ** 0.5


def test_torchs_other_gaussians_on_either_side(hard):
    loc, scale, mixture = tensor(0.3, -1), tensor(0.5, 2), tm.GaussianMixture(normals(3, 2), torch.eye(2))
    low_rank = td.LowRankMultivariateNormal(loc, normals(2, 1), scale)
    for theirs, ours, other in [
        (td.Normal(loc, scale), tm.ScalarMixture(loc[:, None], scale[:, None]), hard["plain"]),
        (
            td.MixtureSameFamily(td.Categorical(scale), td.Normal(loc, scale)),
            tm.ScalarMixture(loc, scale, weights=scale),
            hard["plain"],
        ),
        (pyro.distributions.Normal(loc, scale).to_event(1), tm.GaussianMixture(loc[None], scale.diag() ** 2), mixture),
        (low_rank, alone(low_rank), mixture),
    ]:
        torch.testing.assert_close(kl_divergence(theirs, other), kl_divergence(ours, other))
        torch.testing.assert_close(kl_divergence(other, theirs), kl_divergence(other, ours))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_gradients_match_differences(dim):
    def values(loc, root, logits):
        p, q = (tm.GaussianMixture(loc[i], root[i] @ root[i].mT, logits=logits[i]) for i in range(2))
        return torch.stack([p.entropy(), kl_divergence(p, q), p.mode.sum()])

    point = normals(2, 3, dim), torch.eye(dim) + 0.2 * normals(2, 3, dim, dim), normals(2, 3)
    found = values(*(part.requires_grad_() for part in point))
    gradients = [torch.autograd.grad(value, point, retain_graph=True) for value in found]
    for i, part in enumerate(point):
        nudge = 1e-3 * torch.randn_like(part)
        with torch.no_grad():
            ahead, behind = (values(*point[:i], part + sign * nudge, *point[i + 1 :]) for sign in (1, -1))
        change = torch.stack([(gradient[i] * nudge).sum() for gradient in gradients])
        torch.testing.assert_close(change, (ahead - behind) / 2, rtol=1e-3, atol=2e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_batches_weightless_kernels_and_dtypes(dim):
    loc, weights = torch.randn(2, 3, dim, requires_grad=True), torch.tensor([[1.0, 2, 0], [1, 0, 0]])
    scale = torch.tensor([[1, 0.2, 0], [3, 0, 0]])[..., None, None] * torch.eye(dim)
    with torch.device("meta"):
        batch = tm.GaussianMixture(loc, scale_tril=scale, weights=weights).expand((4, 2))
        found = batch.entropy(), batch.mode, kl_divergence(batch, batch)
    assert [(value.shape[:2], value.dtype) for value in found] == [((4, 2), torch.float32)] * 3
    assert not found[2].abs().gt(1e-9).any()
    assert torch.autograd.grad(sum(value.sum() for value in found), loc)[0].isfinite().all()
    for i, size in enumerate([2, 1]):
        one = tm.GaussianMixture(loc[i, :size], scale_tril=scale[i, :size], weights=weights[i, :size])
        torch.testing.assert_close((found[0][3, i], found[1][3, i]), (one.entropy(), one.mode))


def test_the_mode_is_the_highest_peak_and_need_not_be_near_a_mean(hard):
    light = tm.ScalarMixture([0.0, 5.0], [1.0, 1e-3], weights=[0.99, 0.01])
    assert light.mode.item() == pytest.approx(5)
    best = optimize.minimize_scalar(lambda x: -hard["plain"].log_prob(x).item(), (-1, 1))
    assert hard["plain"].mode.item() == pytest.approx(best.x, abs=1e-6)
    assert tm.ScalarMixture([-1.0, 1.0], 1.0).mode.item() == pytest.approx(0, abs=2e-3)  # a flat top
    ridges = tm.GaussianMixture([[0.8, 0.0], [0.0, 0.8]], torch.diag_embed(tensor([1, 1e-4], [1e-4, 1])))
    torch.testing.assert_close(ridges.mode, tensor(0.8e-4, 0.8e-4), rtol=0.01, atol=0)


def test_the_mode_of_many_kernels():
    x = torch.linspace(0.01, 20, 2000, dtype=torch.float64)
    assert tm.ScalarMixture(x, 0.02, logits=2.345 * x.log() - x).mode.item() == pytest.approx(2.345, abs=1e-3)


def test_what_has_no_answer_says_so(hard):
    atoms = tm.ScalarMixture([0.0, 1.0], [0.0, 1.0])
    for ask in (atoms.entropy, lambda: atoms.mode, lambda: kl_divergence(hard["plain"], atoms)):
        with pytest.raises(ValueError, match="no density"):
            ask()
    assert tm.ScalarMixture([3.0], 0.0).mode == 3
    with pytest.raises(ValueError, match="same event shape"):
        kl_divergence(hard["plain"], gaussian(2))
    with pytest.raises(ValueError, match="does not broadcast"):
        kl_divergence(alone(gaussian(2, 3)), gaussian(2, 4))
    with pytest.raises(NotImplementedError):
        kl_divergence(alone(gaussian(2)), td.Independent(td.Laplace(normals(2), 1), 1))
    with pytest.warns(tm.AccuracyWarning, match="too narrow"):
        tm.ScalarMixture([0.0, 1.0], [1.0, 1e-18]).entropy()
