"""The corrected CSMF covariance against a dense Hessian, by autograd, of the likelihood with Y and Z summed out."""

import numpy as np
import pytest
import torch
from torch.nn.functional import logsigmoid

from ppl_doubletree.cavi.intervals import linear_response
from ppl_doubletree.cavi.intervals.linear_response import Response, dirichlet_covariance
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed import arrange
from ppl_doubletree.cavi.updates.sweep import update_csmf
from tests.cavi.bench import Bench, variant_problem
from tests.helpers import (
    DOMAIN_TREE,
    VARIANTS,
    assert_close,
    deaths_of,
    make_deaths,
    make_model,
    planned,
    quiet_fit,
    random_state,
)

ANSWER_BLOCKS = ("profile", "shared_effect", "tree_effect")
VARIANCES = {"stick_variance": 0.5, "profile_variance": 0.3, "effect_variance": 0.2}


class Dense:
    """Every parameter in one vector, zero at the fit: log ratios of CSMFs, and increments over their prior sd."""

    def __init__(self, oracle, q):
        self.oracle, self.q = oracle, q
        nodes, tau = range(len(oracle.level)), q["effect_tau"]
        variances = {
            "stick": torch.stack([oracle.p(q, u) * oracle.tau_w(q, u) for u in nodes])[..., None],
            "weight_effect": tau[4],
            "profile": torch.stack([oracle.tau_star_w(q, u) for u in range(len(oracle.cause_level))])[:, None, None],
            "shared_effect": tau.new_tensor([tau[kind] * length for kind, length in oracle.kinds]),
            "tree_effect": tau[1] * tau.new_tensor(oracle.cause_tree.lengths[1:])[:, None, None],
        }
        self.scales = {name: variance.sqrt() for name, variance in variances.items()}
        self.shapes = {"csmf": q["csmf"][..., 1:].shape} | {name: q[f"{name}_mean"].shape for name in variances}
        self.names = np.repeat(list(self.shapes), [shape.numel() for shape in self.shapes.values()])
        self.zero = tau.new_zeros(len(self.names))
        self.of_all_deaths = self.information(np.arange(oracle.N))

    def part(self, vector, name):
        return vector[self.names == name].view(self.shapes[name])

    def log_csmf(self, vector):
        return (self.q["csmf"].log() + torch.nn.functional.pad(self.part(vector, "csmf"), (1, 0))).log_softmax(-1)

    def log_joint(self, vector):
        """log p(Y = c, Z = k, answers) of each death, with no bound."""
        oracle, q = self.oracle, dict(self.q)
        for name in ("weight_effect", *ANSWER_BLOCKS):
            q[f"{name}_mean"] = q[f"{name}_mean"] + self.scales[name] * self.part(vector, name)
        moved = self.scales["stick"] * self.part(vector, "stick")
        eta = oracle.eta(q)[0] + torch.stack([moved[path].sum(0) for path in oracle.domain_paths])[oracle.D]
        X = torch.tensor(oracle.X)[:, None, None]
        total = (logsigmoid(X * oracle.beta(q)[0]) * X.abs()).sum(-1)
        for c in range(oracle.C):
            for k in range(oracle.classes[c]):
                total[:, c, k] += sum(logsigmoid(sign * eta[:, c, m]) for m, sign in oracle.sticks_of(c, k))
        return total + self.log_csmf(vector)[oracle.D, oracle.stratum][..., None]

    def information(self, rows):
        """Minus the Hessian of the log posterior of some deaths, tilted to have the fit's responsibilities."""
        tilt = self.q["joint"].clamp(min=1e-200).log() - self.log_joint(self.zero)

        def objective(vector):
            prior = (self.oracle.d * self.log_csmf(vector)).sum() - (vector[self.names != "csmf"] ** 2).sum() / 2
            return prior + (self.log_joint(vector) + tilt)[rows].logsumexp((1, 2)).sum()

        return -torch.autograd.functional.hessian(objective, self.zero, vectorize=True).numpy()

    def covariance(self, cut):
        """That of the CSMFs, by (domain, stratum, cause) twice."""
        information = self.of_all_deaths
        slopes = torch.autograd.functional.jacobian(lambda v: self.log_csmf(v).exp(), self.zero, vectorize=True)
        total = self.q["csmf"].sum(-1)[..., None, None]
        slopes = (slopes * (total / (total + 1)).sqrt()).flatten(0, 2).numpy()
        if cut:
            first = np.isin(self.names, ANSWER_BLOCKS)
            labelled = self.information(np.array([cause is not None for cause in self.oracle.Y]))
            inner = np.linalg.inv(information[~first][:, ~first])
            carried = inner @ information[~first][:, first]
            inner += carried @ np.linalg.inv(labelled)[first][:, first] @ carried.T
            slopes = slopes[:, ~first]
        else:
            inner = np.linalg.inv(information)
        return (slopes @ inner @ slopes.T).reshape(2 * self.q["csmf"].shape)


def settled(variant, **options):
    bench = Bench(variant_problem(variant, n=48, joint=True, **VARIANCES, **options))
    state = ascend(bench.stage, random_state(bench.spec), 1e-6, 60).state
    # The CSMFs must be at their fixed point; the two computations agree wherever the other factors are.
    for _ in range(1000):
        before, state = state.csmf, update_csmf(bench.stage, state, bench.statistics(state))
        if (state.csmf - before).abs().max() < 1e-8:
            break
    return bench, state


@pytest.mark.parametrize(
    ("variant", "options"),
    [*((name, {}) for name in VARIANTS if name != "base"), ("joint", {"n_classes": 1}), ("joint", {"pooling": "none"})],
)
def test_against_the_dense_computation(variant, options, monkeypatch):
    bench, state = settled(variant, **options)
    dense = Dense(bench.oracle, bench.q_at(state))
    for cut in (False, True):
        expected, response = dense.covariance(cut), Response(bench.spec, state, bench.chunks, cut)
        for domain in map(DOMAIN_TREE.leaves.index, ("d0", "d1")):
            own = expected[domain, :, :, domain]
            with monkeypatch.context() as patch:
                patch.setattr(linear_response, "_TOLERANCE", 1e-16)
                assert_close(response.covariance(domain), own, 1e-6 * own.max(), f"cut={cut}, domain {domain}")
        assert_close(response.covariance(domain), own, 0.01 * own.max(), "at the usual tolerance")
        assert response.stiffness == 1


def test_chunks_and_batches_of_directions_change_nothing(monkeypatch):
    problem = variant_problem("everything", n=48, **VARIANCES)
    bench, state = settled("everything")
    monkeypatch.setattr(linear_response, "_TOLERANCE", 1e-16)
    whole = {cut: Response(bench.spec, state, bench.chunks, cut).covariance(1) for cut in (False, True)}
    monkeypatch.setattr(linear_response, "DIRECTIONS", 4)
    chunks = arrange.make_chunks(planned(bench.spec, chunk_elements=1500), [problem.observations])
    assert len(chunks) > len(bench.chunks)
    for cut, expected in whole.items():
        assert_close(Response(bench.spec, state, chunks, cut).covariance(1), expected)


def test_dirichlet_covariance():
    from scipy.stats import dirichlet

    concentration = np.array([0.5, 3, 7])
    assert_close(dirichlet_covariance(torch.tensor(concentration)), dirichlet(concentration).cov(), 1e-15)


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_deaths_with_no_answers_leave_the_prior_uncertainty(preset):
    """Mean-field counts them as known; the Dirichlet(1, 1, 1) prior has a variance of 1/18, and Laplace 2/27."""
    deaths = make_deaths()
    blank = np.where(deaths.labelled[:, None], deaths.answers, -1)
    fit = quiet_fit(make_model(preset, n_classes=1), deaths_of(blank, deaths.domains, deaths.causes))
    assert_close(fit.csmf(raw=True).query("domain == 'd0'").sd ** 2, [2 / 9 / 34] * 3, 1e-6)
    assert_close(fit.csmf().query("domain == 'd0'").sd ** 2, [2 / 27 * 33 / 34] * 3, 1e-4)


@pytest.mark.parametrize("preset", ["paper", "two-stage"])
def test_obvious_causes_need_no_correction_and_doubtful_ones_do(preset):
    model = make_model(preset, n_classes=1, stick_variance=1, profile_variance=2)
    clear = quiet_fit(model, make_deaths(n_symptoms=40, classes=1, signal=3))
    assert_close(clear.csmf().sd, clear.csmf(raw=True).sd, 1e-6)
    doubtful = quiet_fit(model, make_deaths(n_symptoms=4, classes=1, signal=1))
    ratio = doubtful.csmf().sd / doubtful.csmf(raw=True).sd
    hidden = doubtful.csmf().domain == "d0"
    assert (ratio[hidden] > 1.1).all()
    assert (ratio[~hidden] == 1).all()
