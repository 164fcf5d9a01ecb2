"""The two Pyro programs under Pyro's own tools, with nothing of ours between them."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, config_enumerate, infer_discrete
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import TraceEinsumEvaluator

import ppl_doubletree as dt
from ppl_doubletree.model.randomness import seeded
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model
from tests.test_likelihoods import ByClass

FIXED = {"pooling": "none"}
CASES = {
    "one class": {"n_classes": 1},
    "complete pooling": {"pooling": "complete"},
    "three classes": {"n_classes": 3, **FIXED},
    "sparse": {"n_classes": "sparse", "class_count_prior": [0.2, 0.3, 0.5], **FIXED},
    "everything": VARIANTS["everything"] | FIXED,
    "everything with one class": VARIANTS["everything"] | {"n_classes": 1},
    "likelihood term": {"likelihoods": [ByClass()], **FIXED},
}
DISCRETE = ["cause_unobserved", "class", "slab"]
EXTRA = torch.tensor([2, 0, 1])


@pytest.fixture(autouse=True)
def fresh():
    with seeded(0, torch.device("cpu")), pyro.get_param_store().scope():
        yield


def arguments(options, n=48):
    problem = make_model("paper", **options).problem(make_deaths(n, 4, follow_ups=2, missing=0.15))
    assert (problem.observations.answers == 0).any() and bool(problem.spec.dependence) == ("dependence" in options)
    return problem.spec, problem.observations


@pytest.fixture(params=CASES)
def case(request):
    """The generative model with any numbers of classes fixed, and its arguments."""
    return poutine.condition(dt.generative_model, {"extra_classes": EXTRA}), arguments(CASES[request.param])


def continuous_draw(given):
    trace = poutine.util.prune_subsample_sites(poutine.trace(dt.marginal_model).get_trace(*given))
    return {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}


def enumerated(model, values, given):
    model = config_enumerate(poutine.condition(model, values))
    return -TraceEnum_ELBO(max_plate_nesting=3).loss(model, lambda *_: None, *given)


def marginal(values, given):
    return poutine.trace(poutine.condition(dt.marginal_model, values)).get_trace(*given).log_prob_sum().item()


def test_the_marginal_density_is_pyros_enumeration(case):
    _, given = case
    values, sparse = continuous_draw(given), given[0].class_count_prior is not None
    counts = itertools.product(range(3), repeat=3) if sparse else [()]
    parts = [enumerated(dt.generative_model, values | {"extra_classes": torch.tensor(own)}, given) for own in counts]
    assert_close(marginal(values, given), torch.tensor(parts, dtype=torch.float64).logsumexp(0), 1e-8)


def test_free_indicators_are_summed_out_and_cannot_be_enumerated():
    given = arguments(
        {**FIXED, "pooling": "adaptive", "slab_indicators": dict.fromkeys(["north", "d1", "south", "d2", "d3"], True)}
    )
    values, spec, parts = continuous_draw(given), given[0], []
    for bits in itertools.product([0.0, 1.0], repeat=3):
        slab = torch.where(spec.slab_free[:, None], torch.tensor(bits), spec.slab_value[:, None])
        parts.append(enumerated(dt.generative_model, values | {"slab": slab}, given))
    assert_close(marginal(values, given), torch.tensor(parts, dtype=torch.float64).logsumexp(0), 1e-8)
    with pytest.raises(dt.InputError, match=r"cannot enumerate the site 'slab'.*marginal_model"):
        MCMC(NUTS(dt.generative_model), 1, disable_progbar=True).run(*given)
    with pytest.raises(dt.InputError, match="cannot enumerate the site 'extra_classes'"):
        enumerated(dt.generative_model, {}, arguments(CASES["sparse"]))


def test_stock_nuts_runs_on_both(case):
    model, given = case
    for own in (model, dt.marginal_model):
        sampler = MCMC(NUTS(own, step_size=0.02, adapt_step_size=False, max_tree_depth=1), 3, 0, disable_progbar=True)
        sampler.run(*given)
        draws = sampler.get_samples()
        assert draws.keys() == continuous_draw(given).keys()
        assert (draws["csmf"].std(0) > 0).all()


def test_autoguides_raise_the_elbo_of_both(case):
    model, given = case
    ways = [
        (config_enumerate(model), AutoNormal(poutine.block(model, hide=DISCRETE), init_scale=0.01), TraceEnum_ELBO),
        (dt.marginal_model, AutoNormal(dt.marginal_model, init_scale=0.01), Trace_ELBO),
    ]
    for own, guide, elbo in ways:
        svi = SVI(own, guide, pyro.optim.Adam({"lr": 0.05}), elbo(2, vectorize_particles=True))
        losses = [svi.step(*given) for _ in range(4)]
        assert losses[-1] < losses[0] - 1


def test_vectorised_particles_give_the_density_of_each(case):
    model, given = case
    draws = [continuous_draw(given) for _ in range(2)]
    shapes = poutine.trace(dt.marginal_model).get_trace(*given).nodes
    padding = {name: (1,) * (3 - len(shapes[name]["fn"].batch_shape)) for name in draws[0]}
    stacked = {name: torch.stack([own[name] for own in draws]) for name in draws[0]}
    stacked = {name: value.view(2, *padding[name], *value.shape[1:]) for name, value in stacked.items()}
    particles = pyro.plate("particles", 2, dim=-4)
    trace = poutine.trace(particles(poutine.condition(dt.marginal_model, stacked))).get_trace(*given)
    assert_close(trace.log_prob_sum(), sum(marginal(own, given) for own in draws), 1e-8)
    together = poutine.enum(particles(poutine.condition(config_enumerate(model), stacked)), -5)
    trace = poutine.util.prune_subsample_sites(poutine.trace(together).get_trace(*given))
    total = TraceEinsumEvaluator(trace, True, 4).log_prob(trace)
    assert_close(total, sum(enumerated(model, own, given) for own in draws), 1e-8)


def test_infer_discrete_finds_each_deaths_likeliest_cause_and_class(case):
    model, (spec, observations) = case
    model = poutine.condition(
        model, continuous_draw((spec, observations)) | {"slab": spec.slab_value[:, None].expand(-1, 3)}
    )
    best = infer_discrete(config_enumerate(model), first_available_dim=-4, temperature=0)(spec, observations)
    scores = []
    for cause, klass in itertools.product(range(3), range(spec.n_classes)):
        values = {"cause_unobserved": torch.full((48,), cause), "class": torch.full((48,), klass)}
        trace = poutine.trace(poutine.condition(model, values)).get_trace(spec, observations)
        trace.compute_log_prob()
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        scores.append(sum(site["log_prob"] for site in sites if site["log_prob"].shape == (48,)))
    assert torch.equal(best.cause, torch.stack(scores).argmax(0) // spec.n_classes)


def test_parallel_predictive_follows_each_draw(case):
    model, given = case
    assert Predictive(model, num_samples=3, parallel=True)(*given)["csmf"].shape[0] == 3
    # The first draw is all of cause a, saying no. The second is all of cause c, saying yes.
    logits = torch.tensor([-60.0, 60.0], dtype=torch.float64).view(2, 1, 1, 1).expand(2, 3, given[0].n_classes, 4)
    csmf = torch.eye(3, dtype=torch.float64)[[0, 2]].view(2, 1, 1, 3).expand(2, *given[0].csmf_prior.shape)
    drawn = Predictive(poutine.uncondition(model), {"csmf": csmf, "profile_logit": logits}, parallel=True)(*given)
    assert drawn["cause"].reshape(2, -1).unique(dim=1).tolist() == [[0], [2]]
    for name in (name for name in drawn if name.startswith("answer")):
        assert drawn[name].reshape(2, -1).unique(dim=1).tolist() == [[0], [1]]


def test_the_marginal_model_takes_priors_and_follows_its_deaths():
    spec, observations = given = arguments({})
    values = continuous_draw(given)
    before, laplace = marginal(values, given), dist.Laplace(spec.csmf_prior.new_zeros(()), 1)
    changed = poutine.trace(dt.marginal_model).get_trace(*given, priors={"profile_increment": laplace})
    assert isinstance(changed.nodes["profile_increment"]["fn"], dist.Laplace) and "stick_logit" not in changed.nodes
    observations.answers.neg_()
    assert marginal(values, given) != pytest.approx(before)
    with pytest.raises(dt.InputError, match="fixed indicators"):
        dt.marginal_model(spec, observations, {"slab": dist.Bernoulli(laplace.scale / 2)})
