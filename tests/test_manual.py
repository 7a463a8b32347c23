"""The manual's code runs and prints what it says, its links lead somewhere, and its table of batches is true."""

import re
import runpy
import sys
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot
from torch.distributions import LogNormal, Normal

import torchmeso as tm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
CLAIM = re.compile(r"(under |about )?(-?\d+(?:\.(\d+))?(?:e(-?\d+))?)")


def code_of(page):
    """The page's Python blocks, on the lines that they have in the page."""
    parts = re.split(r"(?<=^```python\n)(.*?)(?=^```)", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


def numbers_in(value):
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [x for part in value for x in numbers_in(part)] if isinstance(value, list | tuple) else [value]


def holds(claim, value):
    """`0.25` holds to one unit of its last digit, `about 0.25` to a fifth, and `under 0.25` is a bound."""
    kind, number, decimals, exponent = claim
    if kind == "under ":
        return value < float(number)
    slack = abs(float(number)) / 5 if kind else 10 ** (int(exponent or 0) - len(decimals))
    return abs(value - float(number)) < slack


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page).strip()], ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_its_comments_say(page, tmp_path, monkeypatch, on_cpu):
    """Every `print` has a comment with the numbers to expect, and perhaps words after a colon."""
    monkeypatch.chdir(tmp_path)
    code, wrong = code_of(page), []

    def check(*printed):
        line = sys._getframe(1).f_lineno
        comment = code.splitlines()[line - 1].partition("  # ")[2].partition(":")[0]
        claims, values = CLAIM.findall(comment), numbers_in(printed)
        if len(claims) != len(values) or not all(map(holds, claims, values)):
            wrong.append(f"{page.name}:{line} says {comment!r}, but prints {values}")

    try:
        exec(compile(code, str(page), "exec"), {"__name__": "__main__", "print": check})
    finally:
        pyplot.close("all")
    assert not wrong, "\n".join(wrong)


def test_the_picture_of_the_method_can_be_drawn():
    pyplot.close(runpy.run_path(str(ROOT / "docs" / "pictures.py"))["method"]())


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors_of(page):
    """As GitHub and the site both make them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_and_names_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), f"{path}#{anchor}"
    for name in re.findall(r"`tm\.([\w.]*\w)", prose_of(page)):
        attrgetter(name)(tm)


# The table of batches. Each case makes numbers from a parameter `a`, of shape () or (2,), and the plan if it takes one.

UNIT, START, Y = torch.ones(1, 1).double(), torch.tensor([0.5]).double(), torch.tensor([[0.4], [0.9]]).double()
WELL, LINEAR = tm.SDE(lambda t, x, a: a * x - x**3, UNIT), tm.SDE(lambda t, x, a: -a * x, UNIT)


def scalar(a):
    return tm.ScalarMixture(torch.stack([a, -a / 2, 2 * a], -1), 1.0)


def vector(a):
    return tm.GaussianMixture(torch.stack([a, -a / 2], -1)[..., None] * torch.ones(2), torch.eye(2))


def wall(t, x, a):
    return 1 - x


def evolve(a, method=None):
    return tm.propagate(WELL, START, [0, 0.3], params=a[..., None], method=method)


def passage(a, method=None):
    return tm.first_passage(WELL, START, [0, 0.5], wall, params=a[..., None], rtol=0.2, method=method)


def passage_time(a, method=None):
    return tm.PassageTime(WELL, START, wall, params=a[..., None], horizon=0.5, rtol=0.5, method=method)


def series(a, method=None, system=WELL, **more):
    start = Normal(0.0, 0.5)
    return tm.StateSpaceModel(
        system, start, [0, 0.5], lambda t, x, a: x, 0.1, params=a[..., None], method=method, **more
    )


def series_plan(a):
    return series(a).plan(Y)


def study(a):
    runs = tm.Study(Normal(a, 0.3), runs=4)
    ids, x = runs.ask()
    runs.tell(ids, x)
    return runs.result().mean


ROWS = {
    "a mixture's `log_prob`": [
        lambda a: scalar(a).log_prob(START[0]),
        lambda a: scalar(a).cdf(0.3) * scalar(a).sf(0.3),
        lambda a: vector(a).marginal(0).variance,
    ],
    "its `icdf`": [
        lambda a: scalar(a).icdf(0.3),
        lambda a: scalar(a).cvar(0.3),
        lambda a: scalar(a).mode,
        lambda a: scalar(a).entropy(),
        lambda a: vector(a).condition({0: 0.3}).mean,
        lambda a: vector(a).probability([0.0, 0.0], None),
        lambda a: scalar(a).expect(torch.cos),
        lambda a: scalar(a).reduce(2).variance,
    ],
    "`tm.MixtureEM`": [
        lambda a: tm.MixtureEM(Y, max_iter=2)(a[..., None, None] * torch.linspace(-2, 2, 20)[:, None]).variance
    ],
    "`tm.approximate`": [
        lambda a: tm.approximate(LogNormal(a, 0.2)).mean,
        lambda a: tm.pushforward(torch.exp, Normal(a, 0.3), runs=16).mean,
    ],
    "`tm.propagate` without": [lambda a: tm.propagate(lambda t, x: -x, Normal(a, 0.3), [0, 0.2], runs=8).mean],
    "`tm.propagate` with ": [(lambda a, plan=None: evolve(a, plan).mean, lambda a: evolve(a).plan)],
    "`tm.stationary`": [lambda a: tm.stationary(WELL, START, params=a[..., None]).variance],
    "`tm.Paths`": [lambda a: evolve(a, tm.Paths(256)).mean],
    "`tm.Classic`": [lambda a: tm.pushforward(torch.exp, Normal(a, 0.3), kernels=3, method=tm.Classic()).mean],
    "`tm.failure_probability`": [lambda a: tm.failure_probability(lambda x: 2 - x, Normal(a, 0.5), rtol=0.5).value],
    "`tm.first_passage` without": [
        lambda a: (
            tm.first_passage(tm.Map(lambda t, x: 1.2 * x), Normal(a, 0.5), [0, 1], lambda t, x: 2 - x, rtol=0.5).value
        )
    ],
    "`tm.first_passage` with ": [(lambda a, plan=None: passage(a, plan).value, lambda a: passage(a).plan)],
    "`tm.PassageTime`": [
        (lambda a, plan=None: passage_time(a, plan).log_prob(torch.tensor([0.3, 0])), lambda a: passage_time(a).plan)
    ],
    "`tm.sensitivity`": [
        lambda a: tm.sensitivity(lambda x: x.prod(-1), [Normal(a, 0.3), Normal(1.0, 0.3)], runs=16).first[0]
    ],
    "`tm.update`": [lambda a: tm.update(scalar(a), lambda x: x**2, START, 0.5)[1]],
    "a series' `log_prob`": [
        (lambda a, plan=None: series(a, plan).log_prob(Y), series_plan),
        (lambda a, plan=None: series(a, plan).filter(Y).mean, series_plan),
        (lambda a, plan=None: series(a, plan).smooth(Y).mean, series_plan),
    ],
    "its `log_prob`": [
        lambda a: series(a, system=LINEAR).log_prob(Y),
        lambda a: series(a, tm.Classic(), kernels=1, dt=0.25).log_prob(Y),
    ],
    "its `forecast`": [(lambda a, plan=None: series(a, plan).forecast(Y, [1.0]).mean, series_plan)],
    "its `sample_paths`": [
        lambda a: series(a, tm.Classic(), kernels=1).sample_paths(Y, 2)[0],
        lambda a: series(a).online().step(0.5, Y[0])[1],
    ],
    "`tm.Study`": [study],
}
TABLE = [line.strip("| ").split(" | ") for line in prose_of(ROOT / "docs" / "batches.md").splitlines() if " | " in line]


def attempt(work):
    try:
        return work()
    except (RuntimeError, ValueError, UserWarning):  # torch warns of an operation that it has no rule to map
        return None


def cells_of(function, planner=None):
    """What the case's row should say. The values themselves are tested beside each verb."""
    pair = torch.tensor([1.0, 1.1])
    one = pair[0].clone().requires_grad_()
    batch = attempt(lambda: function(pair))
    slopes = [
        attempt(lambda: torch.autograd.grad(function(one).sum(), one)[0]),
        attempt(lambda: torch.func.grad(lambda a: function(a).sum())(pair[0])),
    ]

    def maps(*plan):
        mapped = attempt(lambda: torch.vmap(lambda a: function(a, *plan))(pair))
        return mapped is not None and torch.allclose(mapped, batch, rtol=0.02)

    return [
        "yes" if batch is not None and len(batch) == 2 else "no",
        *("yes" if slope is not None and slope.abs() > 0 else "no" for slope in slopes),
        "yes" if maps() else "with a plan" if planner and maps(planner(pair[1])) else "no",
    ]


@pytest.mark.parametrize("row", TABLE[1:], ids=lambda row: row[0][:40])
def test_the_table_of_batches_is_true(row, float64, on_cpu):
    (cases,) = [cases for start, cases in ROWS.items() if row[0].startswith(start)]
    for case in cases:
        assert cells_of(*case if isinstance(case, tuple) else [case]) == [c.replace("looped", "yes") for c in row[1:]]
