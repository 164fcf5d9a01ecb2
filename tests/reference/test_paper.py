"""The reference on its own: against autograd, against Monte Carlo on its Pyro program, and as a copied folder."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given as for_all
from hypothesis import strategies as st
from torch.distributions import Bernoulli, Beta, Categorical, Dirichlet, Normal
from torch.nn.functional import logsigmoid

from ppl_doubletree import reference
from ppl_doubletree.reference import Given, Q, WeightedTree, elbo
from tests.helpers import assert_close

FACTORS = {
    "step_1a": ["e"],
    "step_1b": ["r"],
    "step_1c": ["d"],
    "step_1d": ["p", "mu_alpha", "sigma2_alpha", "sigma2_alpha_0"],
    "step_1e": ["mu_gamma", "sigma2_gamma"],
    "step_1f": ["ab"],
    "step_2": ["phi", "psi"],
    "step_3": ["tau", "tau_star"],
}
NODE_AXIS = {"p": 1, "mu_alpha": 1, "sigma2_alpha": 1, "sigma2_alpha_0": 0, "mu_gamma": 0, "sigma2_gamma": 0}
BUSHY = [-1, 0, 1, 1, 0]


def random_given(rng, domain_parents=BUSHY, cause_parents=BUSHY, K=3, N=12, J=3):
    """Uneven edges, levels and priors, missing answers, unknown causes in any domain, and some things fixed."""

    def tree(parents):
        w, level = rng.uniform(0.3, 2, len(parents)), rng.permutation(len(parents)) % 3
        return WeightedTree.of(parents)._replace(w=torch.tensor(w), level=torch.tensor(level))

    def positive(like):
        return torch.tensor(rng.uniform(0.4, 3, like.shape))

    domains, causes = tree(domain_parents), tree(cause_parents)
    X = rng.choice([0, 1, np.nan], (N, J), p=[0.4, 0.4, 0.2])
    Y = np.where(np.arange(N) % 3, rng.integers(len(causes.ancestry), size=N), -1)
    given = Given.of(X, Y, rng.integers(len(domains.ancestry), size=N), domains, causes, K)
    given.fixed_s[2:] = torch.tensor(rng.choice([0, 1, np.nan, np.nan], len(domain_parents) - 2))
    given.fixed_tau[1], given.fixed_tau_star[0] = 0.7, 1.3
    return replace(given, d=positive(given.d), ab=positive(given.ab))


def moved(given, q, by):
    """q after a move on the scale on which each parameter is unconstrained. What is known or fixed stays."""
    movable = {"e": given.unlabelled[:, None], "p": given.free}
    movable |= {"tau": given.fixed_tau.isnan(), "tau_star": given.fixed_tau_star.isnan()}
    fields = {}
    for name, move in by.items():
        value, move = getattr(q, name), move * movable.get(name, 1)
        scaled = value * move.exp()
        if name in ("e", "r"):
            fields[name] = scaled / scaled.sum(-1, keepdim=True)
        elif name == "p":
            fields[name] = scaled / (scaled + (1 - value))
        else:
            fields[name] = value + move if name.startswith("mu") else scaled
    return q._replace(**fields)


def noise(rng, q, names, sd):
    return {name: torch.tensor(rng.normal(0, sd, getattr(q, name).shape)) for name in names}


def random_q(rng, given, sd=0.5):
    """Away from every optimum, so that no term of a formula vanishes."""
    q = reference.sweep(given, reference.init(given))
    return moved(given, q, noise(rng, q, Q._fields, sd))


def slopes(given, q, names):
    by = {name: torch.zeros_like(getattr(q, name), requires_grad=True) for name in names}
    return dict(zip(names, torch.autograd.grad(elbo(given, moved(given, q, by)), list(by.values())), strict=True))


def updates(before, after, names):
    """The q after each update within a step, and a 1 at the entries that it set. Steps 1d and 1e go node by node."""
    if names[0] not in NODE_AXIS:
        yield after, dict.fromkeys(names, 1)
        return
    n_nodes = getattr(after, names[0]).shape[NODE_AXIS[names[0]]]
    node = {
        name: torch.arange(n_nodes).view(-1, *[1] * (getattr(after, name).ndim - NODE_AXIS[name] - 1)) for name in names
    }
    for u in range(n_nodes):
        so_far = {name: torch.where(node[name] <= u, getattr(after, name), getattr(before, name)) for name in names}
        yield before._replace(**so_far), {name: node[name] == u for name in names}


@st.composite
def parent_lists(draw):
    return [-1, *(draw(st.integers(0, u)) for u in range(draw(st.integers(1, 5))))]


@for_all(parent_lists(), parent_lists(), st.sampled_from([3, 2, 4, 1]), st.integers(0, 999))
def test_each_step_maximises_the_elbo_in_its_factor_and_changes_no_other(domain_parents, cause_parents, K, seed):
    rng = np.random.default_rng(seed)
    given = random_given(rng, domain_parents, cause_parents, K)
    before = random_q(rng, given)
    copy = Q(*map(torch.clone, before))
    for step, names in FACTORS.items():
        after = getattr(reference, step)(given, before)
        assert all(map(torch.equal, before, copy)), f"{step} changed its argument"
        assert all(getattr(after, name) is getattr(before, name) for name in set(Q._fields) - set(names)), step
        last = elbo(given, before)
        for q, entries in updates(before, after, names):
            top = elbo(given, q)
            assert top >= last - 1e-9, step
            for name, slope in slopes(given, q, names).items():
                assert_close(slope * entries[name], torch.zeros_like(slope), 1e-9, f"{step}: {name}")
            nearby = {name: move * entries[name] for name, move in noise(rng, q, names, 0.3).items()}
            assert elbo(given, moved(given, q, nearby)) <= top + 1e-9, step
            last = top


def test_the_gradient_check_can_fail_in_every_factor():
    rng = np.random.default_rng(0)
    given = random_given(rng)
    assert sorted(name for names in FACTORS.values() for name in names) == sorted(Q._fields)
    for name, slope in slopes(given, random_q(rng, given), Q._fields).items():
        assert slope.abs().max() > 0.01, name


def draw_from(q, given, draws):
    """Draws of the Pyro program's sites from q, and log q of each."""
    values, log_q = {}, 0

    def draw(name, distribution, counted=1):
        nonlocal log_q
        values[name] = distribution.sample((draws,) if name != "alpha" else ())
        log_q = log_q + (distribution.log_prob(values[name]) * counted).flatten(1).sum(1)

    draw("pi", Dirichlet(q.d))
    draw("rho", Beta(q.ab[..., 0], q.ab[..., 1]))
    draw("s", Bernoulli(q.p))
    on = values["s"][..., None] > 0
    draw("alpha", Normal(on * q.mu_alpha, torch.where(on, q.sigma2_alpha, q.sigma2_alpha_0[:, None]).sqrt()))
    draw("gamma", Normal(q.mu_gamma, q.sigma2_gamma.sqrt()))
    draw("Y_unobserved", Categorical(q.e), given.unlabelled)
    draw("Z", Categorical(q.r))
    return values, log_q


def slack(given, q, values):
    """log pr - log H at each draw: what the bound (19) gives away on each sigmoid, death by death."""

    def lost(x, psi):
        return logsigmoid(x) - (logsigmoid(psi) + (x - psi) / 2 - (psi / 2).tanh() / (4 * psi) * (x**2 - psi**2))

    total, draw = 0, torch.arange(len(values["Z"]))
    xi = values["s"][..., None] * values["alpha"]
    for X, g, c, k in zip(given.X, given.D, values["Y_unobserved"].T, values["Z"].T, strict=True):
        eta = xi[draw, c][:, given.domain_tree.ancestry[g] > 0].sum(1)
        for m in range(given.K - 1):
            total += (k >= m) * lost(torch.where(k == m, eta[:, m], -eta[:, m]), q.phi[c, g, m])
        beta = (given.cause_tree.ancestry[c][..., None] * values["gamma"][draw, :, :, k]).sum(1)
        total += lost((2 * X - 1) * beta, q.psi[c, :, k]).nansum(1)
    return total


@pytest.mark.parametrize("K", [1, 2, 3])
def test_the_elbo_is_the_pyro_programs_less_the_slack_of_the_sigmoid_bound(K):
    rng, draws = np.random.default_rng(K), 50_000
    given = random_given(rng, K=K)
    q = random_q(rng, given, 0.2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        values, log_q = draw_from(q, given, draws)
    sites = {name: value if name in ("Y_unobserved", "Z") else value[:, None] for name, value in values.items()}
    with pyro.poutine.trace() as traced, pyro.condition(data=sites), pyro.plate("draw", draws, dim=-2):
        reference.model(given, q.tau, q.tau_star)
    traced.trace.compute_log_prob()
    log_p = sum(traced.trace.nodes[name]["log_prob"].sum(1) for name in (*sites, "Y_observed", "X"))
    lost = slack(given, q, values)
    ratio = log_p - lost - log_q
    error = float(ratio.std()) / draws**0.5
    assert error < 0.03 and lost.min() >= 0 and lost.mean() > 20 * error
    assert_close(elbo(given, q), ratio.mean(), 4 * error)


def test_deaths_drawn_from_the_pyro_program_are_fitted_back():
    star, N = WeightedTree.of([-1, 0, 0, 0]), 1500
    blank = Given.of(np.zeros((N, 20)), [-1] * N, np.arange(N) % 3, star, star)
    with pyro.poutine.seed(rng_seed=0):
        variances = torch.tensor([1.0, 2.0], dtype=torch.float64)
        drawn = pyro.poutine.trace(pyro.poutine.uncondition(reference.model)).get_trace(blank, variances, variances)
    X, Y = drawn.nodes["X"]["value"], drawn.nodes["Y"]["value"]
    given = Given.of(X, Y.masked_fill(blank.D == 0, -1), blank.D, star, star)
    q, trace, settled = reference.fit(given, reference.init(given), tolerance=1e-6)
    assert settled and (trace.diff() >= 0).all() and trace[-1] == elbo(given, q)
    assert_close(q.d[0] / q.d[0].sum(), drawn.nodes["pi"]["value"][0], 0.06)
    assert (q.e.argmax(1) == Y)[given.unlabelled].double().mean() > 0.9


def test_step_3_is_taken_in_every_dth_sweep_and_a_fit_ends_on_one():
    given = random_given(np.random.default_rng(0))
    start = reference.init(given)
    for sweeps, learned in ((9, False), (10, True)):
        q, trace, settled = reference.fit(given, start, tolerance=1.0, max_sweeps=sweeps, d=10)
        assert len(trace) == sweeps and (trace.diff() > 0).all() and settled == learned
        assert torch.equal(q.tau, start.tau) == torch.equal(q.tau_star, start.tau_star) == (not learned)


@pytest.mark.parametrize(
    ("X", "Y", "D"),
    [
        *(([[answer]], [0], [0]) for answer in (2, -1)),
        *(([[1]], causes, [0]) for causes in ([0, 1], [2], [0.5], [np.nan])),
        *(([[1]], [0], [domain]) for domain in (-1, 0.5)),
    ],
)
def test_arrays_in_another_coding_are_refused(X, Y, D):
    tree = WeightedTree.of([-1, 0, 0])
    with pytest.raises(ValueError, match=r"X needs|Y must"):
        Given.of(X, Y, D, tree, tree)


@pytest.mark.parametrize("parents", [[0, 0], [-1, 2, 0], [-1, -1]])
def test_a_tree_out_of_order_is_refused(parents):
    with pytest.raises(ValueError, match="root comes first"):
        WeightedTree.of(parents)


def test_a_copy_of_the_folder_runs_a_changed_step_without_the_package(tmp_path):
    steps = Path(shutil.copytree(Path(reference.__file__).parent, tmp_path / "mine"), "steps.py")
    steps.write_text(steps.read_text().replace("d=given.d + einsum", "d=100 + given.d + einsum"))
    script = """
import sys
sys.modules["ppl_doubletree"] = None  # any import of it now fails
import mine.elbo, mine.model
tree = mine.WeightedTree.of([-1, 0, 0])
given = mine.Given.of([[1, 0], [0, 1], [1, float("nan")]], [0, 1, -1], [1, 1, 0], tree, tree)
q = mine.sweep(given, mine.init(given))
mine.model(given, q.tau, q.tau_star)
assert mine.elbo(given, q) < 0
print(q.d[1].tolist())
"""
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert ran.stdout == "[102.0, 102.0]\n", ran.stderr
