"""The joint Gaussian of the profiles and the effects: draws from it, and its margins."""

from __future__ import annotations

import torch
from jaxtyping import Float
from torch import Tensor, einsum

from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.profiles import prior_variance
from ppl_doubletree.cavi.updates.symptom_effects import EffectQuadratic, shared_prior
from ppl_doubletree.ep.parameters import Parameters, means_and_variances
from ppl_doubletree.ep.posterior import departure_sites
from ppl_doubletree.model.diffusion import Quadratic, path_sum, solve
from ppl_doubletree.model.spec import Spec
from ppl_doubletree.model.terms import term_sites, terms_of


class ProfileSpread:
    """`sites` has the precisions that the deaths give. The profiles can stand in for part of a shared effect.

    So the shared effects are taken first, with the profiles integrated out: `_root` is a root of their covariance, and
    `_giving_way` is how far each profile falls for a unit of each.
    """

    def __init__(self, spec: Spec, state: State, sites: EffectQuadratic) -> None:
        self._spec, self._state, self._sites = spec, state, sites
        self._mean, self._variance = means_and_variances(spec, state)
        tree, prior = spec.cause_tree, prior_variance(spec, state)[..., None]
        self._giving_way, self._root, self._precision = sites.cross[0], sites.gram[0], sites.gram[0]
        if spec.has_symptom_effects:
            pull = solve(tree, prior, Quadratic(sites.precision[..., None], sites.cross))
            self._giving_way = path_sum(tree, pull * prior)[0]
            self._precision = sites.gram[0] - einsum("ckjf,ckjg->jfg", sites.cross[0], self._giving_way)
            precision = self._precision + torch.diag_embed(1 / shared_prior(spec, state)[0])
            self._root = torch.linalg.inv_ex(torch.linalg.cholesky_ex(precision).L).inverse.mT

    def draws(self, pairs: int) -> Parameters:
        """Pairs of draws on opposite sides of the mean. The sticks and their effects are drawn one by one."""
        spec, state, variance = self._spec, self._state, self._variance

        def noise(variance: Tensor) -> Tensor:
            """Drawn on the host in float64, so that a seed gives the same draws on any device and in any precision."""
            standard = torch.empty(pairs, *variance.shape[1:], dtype=torch.float64, device="cpu").normal_()
            return standard.to(variance) * variance.sqrt()

        def on_tree(prior: Tensor, precision: Tensor) -> Tensor:
            """A draw from the prior, less its posterior mean given a noisy sight of it."""
            leaves = path_sum(spec.cause_tree, noise(prior.expand(-1, -1, *precision.shape[2:])))
            sight = Quadratic(precision, precision * leaves + noise(precision))
            return leaves - path_sum(spec.cause_tree, solve(spec.cause_tree, prior, sight) * prior)

        shared = einsum("jfg,bjg->bjf", self._root, noise(torch.ones_like(variance.shared_effect)))
        profile = on_tree(prior_variance(spec, state), self._sites.precision)
        by_cause = spec.symptom_effects == "tree"
        errors = Parameters(
            profile=profile - einsum("ckjf,bjf->bckj", self._giving_way, shared),
            shared_effect=shared,
            cause_effect=on_tree(*departure_sites(spec, state, self._sites)) if by_cause else noise(variance[2]),
            stick=noise(variance.stick),
            weight_effect=noise(variance.weight_effect),
        )
        return Parameters(*(torch.cat([m + e, m - e]) for m, e in zip(self._mean, errors, strict=True)))

    def profile_variance(self) -> Float[Tensor, "cause klass symptom"]:
        return self._variance.profile[0] + einsum("ckjf,jfg->ckjg", self._giving_way, self._root).square().sum(-1)

    def effect_variances(self) -> dict[str, Tensor]:
        """Of each term's effect, which is linear in the columns of the root."""
        spec, state = self._spec, self._state
        others = state.tree_effect_sigma2, state.weight_effect_sigma2
        columns = term_sites(spec, self._root.movedim(-1, 0), *map(torch.zeros_like, others))
        apart = term_sites(spec, torch.zeros_like(state.shared_effect_mean), *others)
        return {term.name: term.effect(columns).square().sum(0) + term.effect(apart)[0] for term in terms_of(spec)}

    def shared_parameters(self) -> Float[Tensor, ""]:
        """How many of the shared effects the deaths have settled: their effective number (MacKay 1992)."""
        return (self._root * (self._precision @ self._root)).sum()
