"""Problems for the engine, set up beside the reference or, with extensions, beside the oracle."""

from dataclasses import replace

import numpy as np
import torch
from hypothesis import strategies as st

from ppl_doubletree import DoubleTree, Tree, reference
from ppl_doubletree.cavi.schedule.loop import ascend
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.cavi.summaries import unlabelled_marginals
from ppl_doubletree.cavi.updates import class_weights, profiles, symptom_effects, variances
from ppl_doubletree.cavi.updates.assignments import assignments, pass_over_deaths
from ppl_doubletree.cavi.updates.sweep import Stage, update_csmf
from ppl_doubletree.model.spec import WEIGHT
from ppl_doubletree.workflows.by_reference import as_q, as_state
from tests.cavi.oracle import Oracle
from tests.helpers import VARIANTS, make_deaths, make_model

SCENARIOS = ("one hidden", "partly hidden", "several hidden", "none hidden")


@st.composite
def trees(draw, prefix):
    size = draw(st.integers(1, 6))
    names = [f"{prefix}{node}" for node in range(size + 1)]
    edges = [(names[draw(st.integers(0, node - 1))], names[node]) for node in range(1, size + 1)]
    lengths = {name: draw(st.sampled_from([1.0, 0.2, 3.0])) for name in names[1:]}
    return Tree.from_edges(edges, lengths, {name: draw(st.sampled_from(["x", "y", "root"])) for name in names[1:]})


@st.composite
def problems(draw, scenario, extended=False, **chosen):
    """Random trees, K, labels, missing answers and priors, with leaves that have no deaths."""
    domain_tree, cause_tree = draw(trees("d")), draw(trees("c"))
    domains, causes = (tree.leaves[: draw(st.sampled_from([9, 9, 2, 1]))] for tree in (domain_tree, cause_tree))
    seed, missing = draw(st.integers(0, 99)), draw(st.sampled_from([0.2, 0.0, 0.7]))
    deaths = make_deaths(24, 4, seed=seed, hide=(), missing=missing, follow_ups=1, domains=domains, causes=causes)
    hidden = {
        "one hidden": np.isin(deaths.domains, domains[:1]),
        "partly hidden": np.isin(deaths.domains, domains[:1]) & (np.arange(24) > 10),
        "several hidden": np.isin(deaths.domains, domains[:2]),
        "none hidden": np.zeros(24, dtype=bool),
    }[scenario]
    if hidden.all():
        hidden[:8] = False
    options = {
        "n_classes": draw(st.sampled_from([3, 2, 1])),
        "joint": draw(st.booleans()),
        "pooling": draw(st.sampled_from(["adaptive", "adaptive", "complete", "none"])),
        "slab_indicators": draw(st.dictionaries(st.sampled_from(domain_tree.nodes[1:]), st.booleans(), max_size=2)),
        "stick_variance": draw(st.sampled_from([None, 2.0, {"root": 0.5}])),
        "profile_variance": draw(st.sampled_from([None, 2.0, {"root": 0.5}])),
        "csmf_prior": draw(st.sampled_from([1.0, 0.3])),
        "slab_prior": draw(st.sampled_from([(1, 1), (0.5, 4)])),
    }
    if extended:
        options |= {
            "covariates": draw(st.sampled_from([["age", "sex"], ["age"], []])),
            "symptom_effects": draw(st.sampled_from(["tree", "shared", "none"])),
            "weight_effects": draw(st.booleans()),
            "strata": draw(st.sampled_from([["sex"], []])),
            "dependence": draw(st.integers(0, 2)),
            "reporting_offsets": draw(st.booleans()),
            "effect_variance": draw(st.sampled_from([None, 0.5])),
        }
        if draw(st.booleans()):
            options |= {"joint": True, "n_classes": {cause: draw(st.integers(1, 3)) for cause in cause_tree.leaves}}
    return DoubleTree(domain_tree, cause_tree, preset="paper", **options | chosen).problem(deaths.hide(hidden))


def variant_problem(name, n=30, preset="paper", **more):
    """K = 3, missing answers, unequal edges, three levels, uneven priors, and two partly or wholly hidden domains."""
    deaths = make_deaths(n, 4, missing=0.15, follow_ups=2, signal=0.5)
    deaths = deaths.hide(~deaths.labelled | (deaths.ids == "i2") | (deaths.ids == "i6"))
    priors = {"csmf_prior": {"d0": {"a": 2.5}, "d2": {"c": 0.4}}, "slab_prior": {"other": (0.7, 2), "region": (3, 1)}}
    problem = make_model(preset, **{"n_classes": 3, **priors, **VARIANTS[name], **more}).problem(deaths)
    assert (problem.spec.dependence is not None) == bool(problem.options.dependence)
    return problem


def classes_by_chunk(chunks, r):
    """A (death, class) table as the engine remembers it."""
    return tuple(None if chunk.labelled else r[chunk.rows].transpose(-1, -2)[:, :, None] for chunk in chunks)


def engines_fixed_point(problem, given, q):
    """Where the engine's loop ends when it starts from the reference's q."""
    stage = Stage(problem.spec, make_chunks(problem.spec, [problem.observations]), joint=False)
    run = ascend(stage, as_state(problem.spec, q), 1e-16, 3000, classes=classes_by_chunk(stage.chunks, q.r))
    assert run.converged
    q = as_q(given, run.state)
    q.r[given.unlabelled] = unlabelled_marginals(stage, run.state, run.classes, over=2)
    return reference.step_1a(given, q)


def one_depth(spec, state, evidence, depth):
    tree = replace(spec.domain_tree, at_depth=spec.domain_tree.at_depth[depth : depth + 1])
    return next(class_weights.update_sticks(replace(spec, domain_tree=tree), state, evidence))


class Bench:
    def __init__(self, problem):
        self.spec, self.oracle, self.joint = problem.spec, Oracle(problem), problem.options.joint
        self.chunks = make_chunks(self.spec, [problem.observations])
        self.stage = Stage(self.spec, self.chunks, self.joint)

    def assigned(self, state, classes=None):
        """The engine's q(Y, Z), as entries of the oracle's `q`."""
        weights = torch.zeros(self.oracle.N, self.oracle.C, self.oracle.K, dtype=torch.float64)
        found = assignments(self.spec, state, self.chunks, self.joint, classes)
        for chunk, own in zip(self.chunks, found, strict=True):
            for block, place in (chunk.rows[0] >= 0).nonzero().tolist():
                weights[chunk.rows[0, block, place], chunk.candidates[block]] = own.responsibility[0, block, ..., place]
        return {"joint": weights} if self.joint else {"e": weights.sum(2), "r": weights.sum(1)}

    def q_at(self, state, classes=None):
        """The oracle's `q` where the engine takes the ELBO: with the bounds tightened and the deaths assigned."""
        q = self.oracle.read(state)
        return q | self.oracle.step_2(q) | self.assigned(state, classes)

    def statistics(self, state, classes=None):
        return pass_over_deaths(self.spec, state, self.chunks, self.joint, classes, True)

    def blocks(self, statistics):
        """Each update of the engine by name, with the (entry of q, index) pairs in which it claims a maximum."""
        spec, on_sticks, on_answers = self.spec, statistics.sticks, statistics.profiles
        depths, leaves = torch.tensor(self.oracle.domain_tree.depths), [path[-1] for path in self.oracle.cause_paths]

        def sticks(step, *more):
            return lambda state: step(spec, state, class_weights.stick_evidence(state, on_sticks), *more)

        def answers(step):
            return lambda state: step(spec, state, symptom_effects.profile_evidence(spec, state, on_answers))

        def plain(step, *more):
            return lambda state: step(spec, state, *more)

        def gaussian(name, index=...):
            return [(f"{name}_mean", index), (f"{name}_sigma2", index)]

        yield "csmf", lambda state: update_csmf(self.stage, state, statistics), [("csmf", ...)]
        yield "stick means", sticks(class_weights.update_stick_means), [("stick_mean", ...)]
        for depth in range(int(depths.max()) + 1):
            claims = [*gaussian("stick", depths == depth), ("slab_logit", depths == depth)]
            yield f"sticks {depth}", sticks(one_depth, depth), claims
        yield "slab rates", plain(class_weights.update_slab_rates), [("slab_rate", ...)]
        yield "tau", plain(variances.update_stick_tau), [("stick_tau", spec.learned.stick), ("spike_sigma2", ...)]
        weight = torch.arange(len(spec.learned.effect)) == WEIGHT
        if spec.weight_effects:
            yield "weight effects", plain(class_weights.update_weight_effects, on_sticks), gaussian("weight_effect")
            yield (
                "weight tau",
                plain(variances.update_weight_effect_tau),
                [("effect_tau", spec.learned.effect & weight)],
            )
        yield "leaf profiles", answers(profiles.update_leaf_profiles), gaussian("profile", leaves)
        yield "profiles", answers(profiles.update_profiles), gaussian("profile")
        if spec.has_symptom_effects:
            claims = gaussian("shared_effect") + gaussian("profile")
            yield "shared effects", plain(symptom_effects.update_shared_effects, on_answers), claims
            for term in range(self.oracle.z_tree.shape[1]):
                step = plain(symptom_effects.update_tree_effect, on_answers, term)
                yield f"tree effect {term}", step, gaussian("tree_effect", (..., term))
            claims = [("effect_tau", spec.learned.effect & ~weight)]
            yield "effect tau", plain(variances.update_symptom_effect_tau), claims
        yield "tau*", plain(variances.update_profile_tau), [("profile_tau", spec.learned.profile)]
