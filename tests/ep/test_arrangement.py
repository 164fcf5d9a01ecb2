"""The search among the modes of the classes."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree.cavi.schedule import starts
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.state import blank_state
from ppl_doubletree.ep import arrangement, laplace
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import at_cavi, settled
from tests.helpers import assert_close, quiet_fit
from validation import ep_small
from validation.crosscheck_problems import draw

CAUSES = dt.Tree.from_edges(
    [("all", "near"), ("all", "far"), *(("near", name) for name in "abc"), *(("far", name) for name in "def")]
)
VARIANCES = {"profile_variance": {"root": 2.0, "other": 0.15}, "stick_variance": 0.3}
MODEL = dt.DoubleTree(cause_tree=CAUSES, n_classes=2, preset="paper", **VARIANCES)
SIZES = {"source": 500, "target": 100}
DESIGN = {"domain_tree": dt.Tree.star(list(SIZES)), "cause_tree": CAUSES, "n_deaths": SIZES, "symptoms": 40} | VARIANCES


@pytest.fixture(scope="module")
def drawn():
    return dt.simulate(1, **DESIGN)


def swapped(logit, causes):
    return logit.index_copy(0, torch.tensor(causes).long(), logit[causes].flip(1))


def searched(deaths, logit):
    problem = MODEL.problem(deaths)
    spec = problem.spec
    with seeded(0, spec.device):
        return arrangement.rearranged(spec, make_chunks(spec, [problem.observations]), spec.variances, logit[None])[0]


def agreement(logit):
    """Between the two clades' contrasts of their classes."""
    contrast = np.asarray(logit)[:, 0] - np.asarray(logit)[:, 1]
    return np.corrcoef(contrast[:3].mean(0), contrast[3:].mean(0))[0, 1]


@pytest.mark.parametrize("causes", [[], [4], [0, 1, 2]])
def test_it_undoes_the_renumbering_of_a_cause_or_a_clade(drawn, causes):
    truth = torch.tensor(drawn.truth.profile.values)
    logit = searched(drawn.deaths, swapped(truth.logit(), causes))
    errors = [(logit.sigmoid() - each).abs().mean((1, 2)).max() for each in (truth, truth.flip(1))]
    assert min(errors) < 0.07 and max(errors) > 0.2  # the same classes throughout, under either pair of numbers


def test_it_merges_two_like_classes_that_would_each_pay_for_lying_far_from_their_relatives(drawn):
    truth, generator = torch.tensor(drawn.truth.profile.values).logit(), torch.Generator().manual_seed(0)
    far = truth[2].mean(0) + 3 * torch.randn(40, generator=generator)
    truth[2] = far + 0.8 * (truth[2] - truth[2].mean(0))
    given = {"profile": truth.sigmoid().numpy(), "stick_logit": np.zeros((6, 2, 1))}
    deaths = dt.simulate(2, **DESIGN, truth=given).deaths
    departures = (searched(deaths, truth)[2] - truth[:2].mean(0)).square().mean(1).sqrt()
    assert departures.min() < 0.5 < 1 < departures.max()  # the class without deaths has gone back to its relatives


def test_the_launches_merge_each_pair_and_halve_each_larger_class(drawn):
    problem = dt.DoubleTree(cause_tree=CAUSES, n_classes=3, preset="paper").problem(drawn.deaths)
    spec = problem.spec
    search = arrangement._Search(spec, make_chunks(spec, [problem.observations]), spec.variances)
    classes = [torch.tensor([0, 0, 0, 0, 0, 0, 1, 2, 2, 2])[chunk.rows % 10] for chunk in search.chunks]
    shares = [
        (torch.eye(3)[klass] * chunk.weight[..., None]).mT[:, :, None]
        for klass, chunk in zip(classes, search.chunks, strict=True)
    ]
    deal = search.dealt(shares, torch.zeros(1, 6, 3, 40).double())
    with seeded(0, spec.device):
        sizes = search.dealt(search.launches(shares, deal), deal.logit).sizes.sum((1, 3)) / 60
    assert_close(sizes[:4], [[6, 1, 3], [6, 0, 4], [7, 0, 3], [9, 1, 0]], 1e-9)
    assert_close(sizes[4:], [[6, 2, 2], [3.5, 3.5, 3]], 0.5)


def test_laplaces_evidence_agrees_with_quadrature():
    yes, asked = torch.tensor([[0.0], [3.0], [40.0]]).double(), torch.tensor([[25.0], [4.0], [300.0]]).double()
    prior = Moments(torch.full_like(yes, -1.0), torch.full_like(yes, 0.3))
    points, weights = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(300))
    chance = (prior.mean + prior.variance.sqrt() * points).sigmoid()
    exact = (chance**yes * (1 - chance) ** (asked - yes) @ weights / weights.sum()).log()
    counts = torch.cat([2 * yes - asked, asked], dim=1)
    assert_close(laplace.evidence_apart(prior, counts, prior.mean), exact, 0.01)


def test_ep_leaves_a_poor_start_only_if_the_plan_has_the_search(drawn, monkeypatch):
    best = starts._best_labels
    monkeypatch.setattr(starts, "_best_labels", lambda *given: np.vstack([best(*given)[:3, ::-1], best(*given)[3:]]))
    with_search, without = (
        quiet_fit(MODEL, drawn.deaths.hide("target"), method="ep", plan={"rearrange": on}) for on in (True, False)
    )
    assert agreement(with_search.tables.profile) > 0.5 and agreement(without.tables.profile) < -0.5
    assert with_search.diagnostics["elpd_loo"] > without.diagnostics["elpd_loo"]


@pytest.mark.parametrize("rearrange", [True, False])
def test_so_does_a_gibbs_chain(drawn, rearrange):
    problem = MODEL.problem(drawn.deaths)
    spec = replace(problem.spec, plan=replace(problem.spec.plan, rearrange=rearrange))
    poor = swapped(torch.tensor(drawn.truth.profile.values).logit(), [0, 1, 2])
    with seeded(0, spec.device):
        start = at_cavi(spec, blank_state(spec, 1), 1)._replace(profile_logit=poor[None])
        chains = settled(Kernel.of(spec, make_chunks(spec, [problem.observations])), start, 0)
    assert agreement(chains.profile_logit[0]) * (1 if rearrange else -1) > 0.5


def test_ep_finds_a_class_that_cavi_misses_and_says_whose_probabilities_it_gives():
    """The deaths were drawn with 1, 2 and 3 classes, and Gibbs gives each of those 0.99 or more."""
    model, deaths = ep_small.model_of("sparse K"), draw("sparse K", 2)
    ep, cavi = (quiet_fit(model, deaths, method=method) for method in ("ep", "cavi"))
    assert cavi.tables.class_count.values.tolist() == [1, 2, 2] and ep.tables.class_count.values.tolist() == [1, 2, 3]
    assert ep.class_counts().idxmax(axis=1).tolist() == [1, 2, 3] and "a rough estimate" in " ".join(ep.warnings)
    assert_close(ep.class_counts().sum(axis=1), np.ones(3), 1e-6)
    with_offsets = quiet_fit(ep_small.model_of("sparse K", reporting_offsets=True), deaths, method="ep", max_sweeps=2)
    assert "probabilities are CAVI's" in " ".join(with_offsets.warnings)
