"""The blocks that have no closed form: a changed model's priors, and the likelihood terms' parameters.

Each moves by Hamiltonian Monte Carlo on what the deaths say of it, given their causes and classes. A CSMF that is
Dirichlet given the new sites, or an increment that is Gaussian, is integrated out of that move and keeps its closed
form. The block tells the closed forms of their priors through `Chains.priors`:

    csmf_prior                       the Dirichlet's concentration
    csmf                             in its place, the value of a CSMF that is not Dirichlet
    profile_mean, profile_variance   see `Chains.profile_prior`. What the block itself moves has a variance of zero
    stick_mean, stick_variance       see `Chains.stick_prior`. Likewise
    slab_log_odds                    of each indicator, with no rate to integrate out
    class_count_log_prob             of each cause's number of classes
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from ppl_doubletree import combinations
from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.changes import (
    CSMFS,
    EFFECTS,
    LIKELIHOODS,
    PROFILES,
    SECOND_STAGE,
    Block,
    find_blocks,
)
from ppl_doubletree.model.diffusion import Moments, path_sum
from ppl_doubletree.model.prior_trace import Model
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.sampling.compiled import compiled, each_of
from ppl_doubletree.sampling.gibbs import effects
from ppl_doubletree.sampling.gibbs.deaths import likelihood_scores
from ppl_doubletree.sampling.gibbs.gaussians import JointQuadratic, log_marginal
from ppl_doubletree.sampling.gibbs.hamiltonian import Hamiltonian, Point, Tuning
from ppl_doubletree.sampling.gibbs.state import Chains, Rows, moments
from ppl_doubletree.sampling.gibbs.variates import uniform

Named = Mapping[str, Tensor]

_INTEGRATED = ("csmf", "profile_increment", "stick_increment")
_FIELDS = ("csmf", "profile_logit", "stick_increment", "weight_effect")  # the sites that `Chains` holds as they are


def blocks_to_move(model: Model | None, spec: Spec, observations: Observations, cut: bool) -> list[Block]:
    """The blocks without their closed forms. The likelihood terms' are joined, since the deaths tie them together."""
    also = [*spec.likelihood_axes, *spec.stand_ins]
    if model is None and not also:
        return []
    blocks, summed = [], {term.name for term in terms_of(spec) if len(term.axes) > 1}
    for block in find_blocks(model, spec, observations, also):
        tied = cut and block.parts & SECOND_STAGE and block.parts - SECOND_STAGE
        combinations.check({"method": "gibbs", "rebuilt_effect": summed & {*block.changed}, "tied_stages": tied})
        blocks.append(block.without(n for n in block.conjugate if n in _INTEGRATED or n not in block.changed))
    of_terms = [block for block in blocks if LIKELIHOODS in block.parts]
    others = [block for block in blocks if LIKELIHOODS not in block.parts]
    return [*others, reduce(Block.joined, of_terms)] if of_terms else others


class Mover:
    """One block's place in every chain, and its step.

    Its first step is `settling` moves long, so that the closed forms never see the arbitrary point where it starts.
    """

    def __init__(self, block: Block, chains: Chains, settling: int = 0, record: bool = False) -> None:
        """With `record`, the model's runs are compiled, which takes a second or two."""
        self.block, self.settling, self._record = block, settling, record
        self.iterations = 0
        self._recorded: dict[Any, Callable[..., Any]] = {}
        self._integrated = set(block.conjugate) - set(block.sites)
        summed = {"profile_logit"} if "profile_increment" in self._integrated else set()
        self.held = set(block.sites) - {"slab", "extra_classes", *summed}  # the sites whose values it sets
        self.reads_answers = bool(block.parts & {PROFILES, EFFECTS})
        on_sticks = {"stick_increment", "weight_effect"} & (self.held | self._integrated)
        self.reads_sticks = block.spec.n_classes > 1 and bool(on_sticks)
        self.tuning: Tuning = "scale and step"
        point = uniform(chains.csmf.new_empty(len(chains.csmf), block.size)) - 0.5
        if known := {name: values[0] for name, values in chains.sites.items() if name in block.unknowns}:
            point = block.point(known).expand_as(point).clone()
        self.walk = Hamiltonian.at(point)

    def takes_turn(self) -> bool:
        """A block that only sets the profiles' prior moves in every other iteration, which leaves the rest free to
        overrelax the profiles. With no unknowns, it has but one turn."""
        self.iterations += 1
        if self.block.parts != {PROFILES} or "profile_logit" in self.held:
            return True
        return self.iterations % 2 == 1 if self.block.size else self.iterations == 1

    def twin(self, chains: Chains) -> Mover:
        """Another of the same block, for other chains."""
        return Mover(self.block, chains, self.settling, self._record)

    def step(self, chains: Chains, evidence: Named) -> Chains:
        """`evidence` has what the deaths say of the block's parts, under the names that `_log_likelihood` reads."""
        if self.block.size:
            log_density = self._fast(self._with_gradient, {**self._present(chains), **evidence})
            for _ in range(1 + self.settling):
                self.walk.move(log_density, self.tuning)
            self.settling = 0
        return self.placed(chains)

    def placed(self, chains: Chains) -> Chains:
        """The chains with the block's values, and with the priors that it gives to the closed forms."""
        spec, (priors, values) = self.block.spec, self._fast(self._outputs, {})(self.walk.point)
        if EFFECTS in self.block.parts:
            chains = effects.with_coefficients(chains, effects.placed(spec, effects.coefficients(chains), values))
        fields = {name: values[name] for name in _FIELDS if name in values}
        reported = (*self.block.added, *spec.likelihood_axes, "slab_rate")
        sites = {name: values[name] for name in reported if name in values}
        return chains._replace(**fields, sites=chains.sites | sites, priors=chains.priors | priors)

    def fingerprint(self) -> list[float]:
        """A few numbers that change when the researcher's code does."""
        block, spec = self.block, self.block.spec
        found = self._at(torch.linspace(-0.5, 0.5, block.size, dtype=spec.dtype, device=spec.device))
        scores = [spec.likelihood_scores(found[2], block.observations)] if LIKELIHOODS in block.parts else []
        return [float(part.clamp(min=-1e6).to(spec.dtype).abs().sum()) for part in (*tree_leaves(found), *scores)]

    def _fast(self, function: Callable[[Point, Named], Any], known: Named) -> Callable[[Point], Any]:
        """`function` of the point alone. It is recorded once for each shape of what is `known`."""
        if not self._record:
            return lambda point: function(point, known)
        key = (function.__name__, *((name, value.shape) for name, value in known.items()))
        values = [value.contiguous() for value in known.values()]
        if key not in self._recorded:
            names, layout = list(known), tree_flatten(function(self.walk.point, known))[1]

            def flat(point: Point, *parts: Tensor) -> tuple[Tensor, ...]:
                return tuple(tree_leaves(function(point, dict(zip(names, parts, strict=True)))))

            replay = compiled(flat, *((self.walk.point + shift, *map(torch.clone, values)) for shift in (0, 0.01)))
            self._recorded[key] = lambda *arguments: tree_unflatten(replay(*arguments), layout)
        return lambda point: self._recorded[key](point, *values)

    def _outputs(self, point: Point, _: Named) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return each_of(self._at, point)[1:]

    def _at(self, point: Float[Tensor, "unknown"]) -> tuple[Tensor, dict[str, Tensor], dict[str, Tensor]]:
        """For one chain: the log prior, the closed forms' priors, and the values of the sites that the block sets."""
        block, spec, run = self.block, self.block.spec, self.block.run(point)
        values = {name: run.values[name] for name in block.sites if name in self.held}
        values |= {name: values[name].expand(site_shape(spec, name)) for name in _FIELDS if name in values}
        priors = {"csmf": values["csmf"]} if "csmf" in values else {}
        if "csmf" in self._integrated:
            priors["csmf_prior"] = run.family("csmf").concentration.expand_as(spec.csmf_prior)
        for name, site, tree in (
            ("profile", "profile_logit", spec.cause_tree),
            ("stick", "stick_increment", spec.domain_tree),
        ):
            if site in values:
                priors[f"{name}_mean"], priors[f"{name}_variance"] = values[site], 0 * tree.length[:, None, None]
            elif (increment := f"{name}_increment") in self._integrated and site in (*block.sites, increment):
                normal, shape = run.family(increment), site_shape(spec, increment)
                mean = normal.loc.expand(shape)
                priors[f"{name}_mean"] = path_sum(tree, mean[None])[0] if name == "profile" else mean
                priors[f"{name}_variance"] = normal.scale.square().expand(shape)
        if "slab" in block.sites:
            priors["slab_log_odds"] = run.slab_log_odds().expand(site_shape(spec, "slab"))
        if "extra_classes" in block.sites:
            priors["class_count_log_prob"] = run.class_count_log_prob().movedim(0, -1).expand(spec.n_causes, -1)
        return block.log_prior(run), priors, values

    def _present(self, chains: Chains) -> dict[str, Tensor]:
        """What the block's likelihood takes from the rest of the chains."""
        spec, found = self.block.spec, {"slab": chains.slab, "class_count": chains.class_count}
        if self.reads_answers:
            found["coefficients"] = effects.coefficients(chains)
            if "profile_logit" not in self.block.sites:
                found["profile_mean"], found["profile_variance"] = chains.profile_prior(spec)
        if self.reads_sticks:
            found["weight_effect"] = chains.weight_effect
            if "stick_increment" not in self.held | self._integrated:
                found["stick_mean"], found["stick_variance"] = chains.stick_prior(spec)
        return found

    def _with_gradient(self, point: Point, known: Named) -> tuple[Float[Tensor, "chain"], Point]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            log_prior, priors, values = each_of(self._at, point)
            terms = self._log_likelihood({**known, **priors}, priors, values)
            # In single precision, the rounding of a sum over thousands of counts would swamp the Metropolis test.
            wide = torch.float32 if point.device.type == "mps" else torch.float64
            total = sum((term.flatten(1).sum(1, dtype=wide) for term in terms), log_prior.to(wide))
            return total.detach(), torch.autograd.grad(total.sum(), point)[0]

    def _log_likelihood(self, known: Named, priors: Named, values: Named) -> list[Float[Tensor, "chain *entry"]]:
        spec, parts, terms = self.block.spec, self.block.parts, []
        if "csmf_prior" in priors:
            before, after = priors["csmf_prior"], priors["csmf_prior"] + known["cause_counts"]
            terms += [after.lgamma() - before.lgamma(), before.sum(-1).lgamma() - after.sum(-1).lgamma()]
        elif CSMFS in parts:
            terms.append(known["cause_counts"] * priors["csmf"].clamp(min=torch.finfo(spec.dtype).tiny).log())
        if "slab_log_odds" in priors:
            terms.append(logsigmoid((2 * known["slab"] - 1) * priors["slab_log_odds"]) * spec.slab_free[:, None])
        if "class_count_log_prob" in priors:
            terms.append(priors["class_count_log_prob"].gather(2, known["class_count"][..., None] - 1))
        if self.reads_sticks:
            effect = values.get("weight_effect", known["weight_effect"])
            said, tree = _regression(known, "sticks"), spec.domain_tree
            mean, variance = (known["slab"][..., None] * part for part in moments(known, "stick"))
            prior = Moments(path_sum(tree, mean), variance)
            terms += [said.of_effects(effect), log_marginal(tree, prior, said.leaves(effect[:, None]))]
        if self.reads_answers:
            effect = effects.placed(spec, known["coefficients"], values)
            said, prior = _regression(known, "answers"), moments(known, "profile")
            terms += [said.of_effects(effect), log_marginal(spec.cause_tree, prior, said.leaves(effect[:, None, None]))]
        if LIKELIHOODS in parts:
            rows = Rows._make(known[f"rows.{name}"] for name in Rows._fields)
            table = likelihood_scores(spec, values, rows).flatten(2)
            terms.append(table.gather(2, known["cell"][..., None])[..., 0] * rows.weight)
        return terms


def named(prefix: str, parts: JointQuadratic | Rows) -> dict[str, Tensor]:
    """As entries of a step's `evidence`."""
    return {f"{prefix}.{name}": part for name, part in parts._asdict().items()}


def _regression(known: Named, prefix: str) -> JointQuadratic:
    return JointQuadratic._make(known[f"{prefix}.{name}"] for name in JointQuadratic._fields)
