"""Closed-form ELBO = its Monte Carlo estimate <= Pyro's ELBO at the same q <= the log evidence."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy.special import expit, log_expit, logsumexp

from ppl_doubletree import DoubleTree, Tree, generative_model
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.updates.assignments import assignments
from ppl_doubletree.cavi.updates.sweep import Stage, sweep
from ppl_doubletree.model.randomness import seeded
from ppl_doubletree.sampling.guides import MeanFieldGuide
from ppl_doubletree.sampling.mean_field import MeanFieldModel
from ppl_doubletree.sampling.whitening import cavi_factors
from ppl_doubletree.workflows.warm_start import saved_state
from tests.helpers import deaths_of, quiet_fit

ANSWERS = np.array([[1, 1], [1, 0], [1, -1], [0, 0], [0, 1], [0, 0], [1, 1], [0, -1]])
DOMAIN, CAUSE = np.array([0, 0, 0, 0, 0, 1, 1, 1]), np.array([0, 0, 0, 1, 1, 1, -1, -1])
SIGNS, VARIANCE, DRAWS = np.where(ANSWERS < 0, 0, 2 * ANSWERS - 1), 2.0, 200_000
PATHS = np.array([[1, 1, 0], [1, 0, 1]])  # both trees are stars with two leaves


class Solved:
    """CAVI's q on a problem of eight deaths, with q(Y, Z) as a (death, cause, class) table."""

    def __init__(self, joint):
        deaths = deaths_of(ANSWERS, np.array(["x", "y"])[DOMAIN].tolist(), [["a", "b", None][c] for c in CAUSE])
        model = DoubleTree(
            Tree.star("xy"),
            Tree.star("ab"),
            preset="paper",
            joint=joint,
            stick_variance=VARIANCE,
            profile_variance=VARIANCE,
        )
        problem = model.problem(deaths)
        self.spec, self.observations, self.joint = problem.spec, problem.observations, joint
        state, chunks = saved_state(quiet_fit(model, deaths), self.spec), make_chunks(self.spec, [self.observations])
        self.q, self.elbo = cavi_factors(self.spec, state), sweep(Stage(self.spec, chunks, joint), state).elbo.item()
        self.shares = torch.zeros(len(deaths), 2, 2, dtype=torch.float64)
        for chunk, own in zip(chunks, assignments(self.spec, state, chunks, joint), strict=True):
            for block, place in (chunk.rows[0] >= 0).nonzero().tolist():
                self.shares[chunk.rows[0, block, place], chunk.candidates[block]] = own.responsibility[
                    0, block, ..., place
                ]

    def guide(self, spec, observations):
        """q over every site of the generative model."""
        pyro.sample("csmf", self.q["csmf"].to_event())
        pyro.sample("slab_rate", self.q["slab_rate"].to_event())
        slab = pyro.sample("slab", dist.Bernoulli(self.slab_chance()).to_event())
        pyro.sample("stick_increment", self.sticks_given(slab).to_event())
        pyro.sample("profile_increment", self.q["profile_increment"].to_event())
        cause = dist.Categorical(self.shares.sum(2)).mask(observations.cause < 0)
        cause = pyro.sample("cause_unobserved", cause.to_event())
        pyro.sample("class", dist.Categorical(self.shares[torch.arange(len(cause)), cause]).to_event())

    def slab_chance(self):
        return torch.where(self.spec.slab_free[:, None], self.q["slab"].probs, 1)

    def sticks_given(self, slab):
        on, q = slab[..., None] > 0, self.q["stick_increment"]
        return dist.Normal(torch.where(on, q.loc, 0), torch.where(on, q.scale, VARIANCE**0.5))

    def monte_carlo(self, bounded):
        """Draws of log p - log q, averaged over Y and Z. If `bounded`, each sigmoid gives way to its bound."""
        with seeded(0, self.spec.device):
            csmf, rate, increment = (
                self.q[name].sample((DRAWS,)) for name in ("csmf", "slab_rate", "profile_increment")
            )
            slab = self.slab_chance().expand(DRAWS, -1, -1).bernoulli()
            sticks = self.sticks_given(slab).sample()
        normal = dist.Normal(csmf.new_zeros(()), VARIANCE**0.5)
        ratios = [  # the priors of the CSMFs and the rates are uniform, with density 1
            -self.q["csmf"].log_prob(csmf),
            -self.q["slab_rate"].log_prob(rate),
            (dist.Bernoulli(rate[:, 1:]).log_prob(slab) - self.q["slab"].log_prob(slab))[:, 1:],
            normal.log_prob(sticks) - self.sticks_given(slab).log_prob(sticks),
            normal.log_prob(increment) - self.q["profile_increment"].log_prob(increment),
        ]
        scores = death_scores(csmf[:, :, 0].numpy(), (slab * sticks[..., 0]).numpy(), increment.numpy(), bounded)
        by_deaths = (scores * self.shares.numpy()).sum((1, 2, 3)) + torch.special.entr(self.shares).sum().item()
        return by_deaths + sum(ratio.flatten(1).sum(1) for ratio in ratios).numpy()


def death_scores(csmf, sticks, increments, bounded=False):
    """log p(Y, Z, X) as (draw, death, cause, class)."""

    def log_sigmoid(logit, sign):
        if not bounded:
            return log_expit(sign * logit)
        point = np.sqrt((logit**2).mean(0))
        return (
            log_expit(point) + (sign * logit - point) / 2 - (expit(point) - 0.5) / (2 * point) * (logit**2 - point**2)
        )

    eta, beta = np.einsum("gu,duc->dgc", PATHS, sticks), np.einsum("cu,dukj->dckj", PATHS, increments)
    weights = np.log(csmf)[..., None] + log_sigmoid(eta[..., None], np.array([1, -1]))
    answers = sum(np.einsum("dckj,ij->dick", log_sigmoid(beta, sign), sign == SIGNS, optimize=True) for sign in (1, -1))
    return weights[:, DOMAIN] + answers


def log_evidence():
    """By importance sampling from the prior, with its standard error."""
    rng = np.random.default_rng(0)
    slab = rng.random((DRAWS, 3, 2)) < rng.random((DRAWS, 1, 2))
    slab[:, 0] = True
    sticks, increments = (rng.normal(0, VARIANCE**0.5, (DRAWS, 3, *rest)) for rest in ((2,), (2, 2)))
    joint = np.exp(death_scores(rng.dirichlet([1, 1], (DRAWS, 2)), slab * sticks, increments)).sum(3)
    logs = np.log((joint * ((CAUSE[:, None] == [0, 1]) | (CAUSE[:, None] < 0))).sum(2)).sum(1)
    estimate = logsumexp(logs) - np.log(DRAWS)
    return estimate, np.exp(logs - estimate).std() / DRAWS**0.5


def mean_and_error(draws):
    return np.mean(draws), np.std(draws) / len(draws) ** 0.5


@pytest.fixture(scope="module", params=[False, True], ids=["separate", "joint"])
def solved(request):
    return Solved(request.param)


@pytest.fixture(scope="module")
def true_elbo(solved):
    return mean_and_error(solved.monte_carlo(bounded=False))


def test_the_closed_form_elbo_equals_a_monte_carlo_estimate_of_the_same_bound(solved):
    estimate, error = mean_and_error(solved.monte_carlo(bounded=True))
    assert error < 0.01
    assert abs(estimate - solved.elbo) < 4 * error


def test_pyros_elbo_lies_between_the_closed_form_and_the_evidence(solved, true_elbo):
    with seeded(0, solved.spec.device), pyro.validation_enabled(False):
        draws = [
            -Trace_ELBO().loss(generative_model, solved.guide, solved.spec, solved.observations) for _ in range(600)
        ]
    (pyros, error), (precise, precise_error), (evidence, evidence_error) = (
        mean_and_error(draws),
        true_elbo,
        log_evidence(),
    )
    assert abs(pyros - precise) < 4 * error < 0.6
    assert solved.elbo < precise - 4 * precise_error
    assert max(pyros + 4 * error, precise) < evidence - 4 * evidence_error


def test_svis_objective_is_that_elbo(solved, true_elbo):
    spec = solved.spec
    with seeded(0, spec.device), pyro.validation_enabled(False), torch.no_grad():
        guide = MeanFieldGuide(generative_model, spec, solved.observations, solved.q)
        objective = MeanFieldModel(generative_model, spec, solved.observations, guide, solved.joint)
        objective.assign(
            [
                solved.shares[deaths.positions, deaths.cause[:, None]].permute(2, 0, 1) * deaths.weight
                for deaths in objective.groups
            ]
        )
        estimate, error = mean_and_error([-Trace_ELBO().loss(objective, guide) for _ in range(400)])
    assert abs(estimate - true_elbo[0]) < 4 * error < 0.4
