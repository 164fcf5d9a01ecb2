"""Between the Pyro model's sites and the engine's factors: the evidence about each site, and the stand-ins' places."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ppl_doubletree.cavi.state import State, blank_state
from ppl_doubletree.cavi.updates.assignments import Classes, pass_over_deaths
from ppl_doubletree.cavi.updates.class_weights import slab_log_prior
from ppl_doubletree.cavi.updates.dense_effects import Slopes
from ppl_doubletree.cavi.updates.profiles import profile_logits
from ppl_doubletree.cavi.updates.stand_ins import DirichletSite, DiscreteSite, GaussianSite, Site, divided
from ppl_doubletree.cavi.updates.sweep import Stage
from ppl_doubletree.cavi.updates.symptom_effects import profile_evidence
from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.diffusion import Moments, Quadratic, beyond, expectations, on_leaves, path_sum, upward
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import term_sites

SECOND_STAGE = ("csmf", "slab", "stick_increment", "weight_effect")  # what unlabelled deaths inform under the cut
_EFFECTS = ("shared", "tree", "weight")

BuiltIn = Mapping[str, tuple[Tensor, Tensor]]  # each Gaussian site's built-in mean and sd


class Slabs(NamedTuple):
    """q of the indicators, and the log prior of off and on that it was found under."""

    log_odds: Float[Tensor, "domain_node cause"]
    log_prior: Float[Tensor, "2 domain_node cause"]


def evidence_at(stage: Stage, state: State, classes: Classes | None, names: Collection[str]) -> dict[str, Any]:
    """What a batch of one says of the named sites."""
    spec, sigma2 = stage.spec, state.effects(stage.spec, "sigma2")
    found: dict[str, Any] = {
        name: Moments(mean[0], sigma2[name][0]) for name, mean in state.effects(spec, "mean").items()
    }
    odds = torch.where(spec.slab_free[:, None], state.slab_logit[0], (2 * spec.slab_value[:, None] - 1) * torch.inf)
    found |= {
        "csmf": (state.csmf[0] - spec.csmf_prior).clamp(min=0),
        "slab": Slabs(odds, slab_log_prior(spec, state)[0].flip(-1).movedim(-1, 0).log_softmax(0)),
        "stick_increment": (Moments(state.stick_mean[0], state.stick_sigma2[0]), odds[..., None]),
    }
    if {"profile_increment", "profile_logit"} & set(names):
        said = pass_over_deaths(spec, state, stage.chunks, stage.joint, classes, True).profiles
        if isinstance(said, Slopes):
            said = Quadratic(said.precision, said.profile + said.precision * profile_logits(spec, state).mean)
        assert said is not None
        leaves = Quadratic(*(part[0] for part in profile_evidence(spec, state, said)))
        found |= {"profile_increment": leaves, "profile_logit": leaves}
    return {name: found[name] for name in names}


def first_stand_in(spec: Spec, name: str, evidence: Any, built_in: BuiltIn) -> Any:
    """The built-in prior, under which the first evidence was found."""
    if name == "csmf":
        return spec.csmf_prior
    if name in ("slab", "extra_classes"):
        return evidence.log_prior if name == "slab" else torch.zeros_like(evidence).log_softmax(0)
    if name == "profile_logit":
        increments = first_stand_in(spec, "profile_increment", None, built_in)
        return Moments(*(path_sum(spec.cause_tree, part[None])[0] for part in increments))
    mean, sd = (part.expand(site_shape(spec, name)) for part in built_in[name])
    return Moments(mean, sd.square())


def site_of(spec: Spec, name: str, stand_in: Any, evidence: Any) -> Site:
    """The evidence is counts for the CSMFs, and a `Quadratic` on the leaves for the profiles. For any other Gaussian
    site it is the `Moments` of q, which for the sticks are given s = 1, and come with the log odds of that."""
    if name == "csmf":
        return DirichletSite(stand_in, evidence)
    if name == "extra_classes":
        return DiscreteSite(stand_in, evidence)
    if name == "slab":  # a fixed indicator is no evidence
        half = torch.where(spec.slab_free[:, None], evidence.log_odds - stand_in[1] + stand_in[0], 0) / 2
        return DiscreteSite(stand_in, torch.stack([-half, half]) - half.abs())
    if name == "profile_logit":
        return GaussianSite(stand_in, evidence)
    if name == "profile_increment":
        return GaussianSite(stand_in, divided(_increments(spec, stand_in, evidence), stand_in))
    posterior, on = evidence if name == "stick_increment" else (evidence, None)
    return GaussianSite(stand_in, divided(posterior, stand_in), on)


def _increments(spec: Spec, prior: Moments, leaves: Quadratic) -> Moments:
    """Their true margins on the tree. Mean field's variances would hide that an increment can stand in for another."""
    tree, centre, leaves = spec.cause_tree, prior.mean[None], Quadratic(leaves.precision[None], leaves.linear[None])
    messages = upward(tree, prior.variance[None], beyond(tree, centre, leaves))
    mean, square, _, _ = expectations(tree, messages, lambda each: each)
    least = square * torch.finfo(square.dtype).eps
    return Moments((mean + centre)[0], (square - mean * mean).maximum(least)[0])


def with_stand_ins(spec: Spec, by_site: Mapping[str, Any], built_in: BuiltIn) -> Spec:
    """The spec under which the closed forms read these stand-ins. It learns no variance that they replace."""
    placed, learned = dict(spec.stand_ins), spec.learned._asdict()
    if "slab" in by_site:
        placed["slab"] = by_site["slab"][1] - by_site["slab"][0]
    if "profile_logit" in by_site:
        by_site = {**by_site, "profile_increment": on_leaves(spec.cause_tree, by_site["profile_logit"])}
    for kind in ("stick", "profile"):
        if (name := f"{kind}_increment") in by_site:
            placed[name], learned[kind] = by_site[name], torch.zeros_like(learned[kind])
    effects = [name for name in built_in if name not in ("stick_increment", "profile_increment")]
    if any(name in by_site for name in effects):
        whole = {name: by_site.get(name) or first_stand_in(spec, name, None, built_in) for name in effects}
        placed, learned["effect"] = placed | _as_coefficients(spec, whole), torch.zeros_like(learned["effect"])
    csmf_prior = by_site.get("csmf", spec.csmf_prior)
    return replace(spec, csmf_prior=csmf_prior, stand_ins=placed, learned=type(spec.learned)(**learned))


def _as_coefficients(spec: Spec, by_site: Mapping[str, Moments]) -> dict[str, Moments]:
    """The inverse of `term_sites`, found by passing it each coefficient's place."""
    blank = blank_state(spec, 1)
    shapes = [getattr(blank, f"{name}_effect_mean").shape for name in _EFFECTS]

    def split(flat: Tensor) -> list[Tensor]:
        return list(map(Tensor.view, flat.split([shape.numel() for shape in shapes]), shapes))

    flat = spec.csmf_prior.new_ones(2, sum(shape.numel() for shape in shapes))
    for name, places in term_sites(spec, *split(torch.arange(flat.shape[1], device=spec.device))).items():
        flat[:, places[0]] = torch.stack(by_site[name])
    parts = zip(_EFFECTS, split(flat[0]), split(flat[1]), strict=True)
    return {name: Moments(mean[0], variance[0]) for name, mean, variance in parts if mean.numel()}
