"""Finding what a changed model changes."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import ppl_doubletree as dt
from ppl_doubletree.model.changes import CLASS_COUNTS, CLASS_WEIGHTS, CSMFS, EFFECTS, PROFILES, find_blocks
from tests import changed_models as models
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model


def blocks_of(model, dtype="float64"):
    options = VARIANTS["everything"] | {"n_classes": "sparse", "strata": []}
    problem = make_model("paper", **options).problem(make_deaths(48, 4, follow_ups=1), dtype=dtype)
    return find_blocks(model, problem.spec, problem.observations)


def as_at_the_start(spec, observations):
    sd = (2.25 * spec.cause_tree.length).sqrt()[:, None, None]
    return dt.generative_model(spec, observations, {"profile_increment": dist.Normal(0 * sd, sd)})


def switched(spec, observations):
    """Its new site acts through a comparison, which has no gradient."""
    signs = models.normals("signs", spec.csmf_prior, 40) > 0
    return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(spec.csmf_prior + signs.cumsum(0).sum())})


# For each block: its parts, and its changed, new and conjugate sites.
FOUND = {
    dt.generative_model: [],
    models.pooled_csmfs: [({CSMFS}, "csmf", "common strength", "csmf")],
    models.walking_csmfs: [({CSMFS}, "csmf", "steps pace", "")],
    models.shrunk_profiles: [({PROFILES}, "profile_increment", "local centre overall", "profile_increment")],
    models.heavy_profiles: [({PROFILES}, "profile_increment", "", "")],
    models.shifted_sticks: [
        ({CLASS_WEIGHTS}, "stick_increment", "lean spread", "stick_increment"),
        ({CLASS_WEIGHTS}, "slab", "rate", ""),
    ],
    models.geometric_classes: [({CLASS_COUNTS}, "extra_classes", "slope", "")],
    models.one_scale: [({CSMFS, PROFILES}, "csmf profile_increment", "scale", "csmf profile_increment")],
    models.changed_effects: [
        ({EFFECTS}, "shared_effect", "", "effect_increment"),
        ({EFFECTS}, "offset_increment", "offset_scale", "offset_increment"),
        ({CLASS_WEIGHTS}, "weight_effect", "weight_scale", ""),
    ],
    as_at_the_start: [({PROFILES}, "profile_increment", "", "profile_increment")],
    switched: [({CSMFS}, "csmf", "signs", "csmf")],
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", FOUND, ids=lambda model: model.__name__)
def test_the_blocks_are_found(model, dtype):
    found = [(one.parts, *map(" ".join, (one.changed, one.added, one.conjugate))) for one in blocks_of(model, dtype)]
    assert found == FOUND[model]


def test_a_blocks_log_prior_is_a_density_on_the_real_line_even_where_a_support_moves():
    def nested(spec, observations):
        outer = pyro.sample("outer", dist.Gamma(spec.csmf_prior.new_tensor(3.0), 2))
        pyro.sample("inner", dist.Uniform(0 * outer, outer))
        return dt.generative_model(spec, observations)

    (block,) = blocks_of(nested)
    line = torch.linspace(-12, 12, 121, dtype=torch.float64)

    def density_and_value(point):
        run = block.run(point)
        return block.log_prior(run).exp(), run.values["inner"]

    density, inner = torch.vmap(density_and_value)(torch.cartesian_prod(line, line))
    assert_close([density.sum() * 0.04, density @ inner * 0.04], [1, 0.75], 1e-3)
    point = line[[58, 65]]
    assert_close(block.point(block.run(point).values), point)


def test_a_conjugate_site_that_is_left_out_is_integrated_out():
    block = blocks_of(models.pooled_csmfs)[0].without(["csmf"])
    (alone,) = blocks_of(
        lambda spec, deaths: (models.scales("strength", spec.csmf_prior), dt.generative_model(spec, deaths))
    )
    point, other = torch.tensor([[0.3, -0.2, 0.9], [0.3, -0.2, -0.4]], dtype=torch.float64)
    change = block.log_prior(block.run(point)) - block.log_prior(block.run(other))
    assert_close(change, alone.log_prior(alone.run(point[2:])) - alone.log_prior(alone.run(other[2:])))
