"""q(s, alpha) and q(rho): the class weights, diffused along the domain tree, and the covariates' effects on them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, einsum
from torch.nn.functional import logsigmoid

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.cavi.state import State
from ppl_doubletree.cavi.updates.bound import tangent
from ppl_doubletree.cavi.updates.divergences import dirichlet_kl, expected_log, gaussian_kl, wide
from ppl_doubletree.model.diffusion import Moments, Quadratic, beyond, clade_sum, path_sum, plus, solve
from ppl_doubletree.model.spec import WEIGHT, Spec
from ppl_doubletree.model.sticks import stick_signs
from ppl_doubletree.model.terms import WeightCovariates


class WeightQuadratic(NamedTuple):
    """The quadratic form in the stick logits and the covariates' effects on them."""

    precision: Float[Tensor, "batch domain cause stick"]
    linear: Float[Tensor, "batch domain cause stick"]
    cross: Float[Tensor, "batch domain cause stick term"]
    gram: Float[Tensor, "batch cause stick term term"]
    effect_linear: Float[Tensor, "batch cause stick term"]


def slab_probability(spec: Spec, state: State) -> Float[Tensor, "batch domain_node cause"]:
    """p_cu, with the indicators that are fixed at their values."""
    return torch.where(spec.slab_free[:, None], state.slab_logit.sigmoid(), spec.slab_value[:, None])


def stick_logits(spec: Spec, state: State) -> Moments:
    """eta, as (batch, domain, cause, stick)."""
    slab = slab_probability(spec, state)[..., None]
    mean = slab * state.stick_mean
    if state.sums_indicators:
        return Moments(path_sum(spec.domain_tree, mean), state.stick_logit_sigma2)
    variance = torch.addcmul(slab * state.stick_sigma2, mean, state.stick_mean - mean)
    return Moments(path_sum(spec.domain_tree, mean), path_sum(spec.domain_tree, variance))


def prior_variance(spec: Spec, state: State) -> Float[Tensor, "batch domain_node #cause #stick"]:
    return spec.prior_variance("stick_increment", spec.domain_tree.node_variance(state.stick_tau)[:, :, None, None])


def prior_mean(spec: Spec) -> Float[Tensor, "1 domain_node cause stick"] | None:
    return spec.prior_mean("stick_increment")


def slab_log_prior(spec: Spec, state: State) -> Float[Tensor, "#batch domain_node cause 2"]:
    """E[log rho] and E[log(1 - rho)] at each node, or what stands in for them."""
    if (odds := spec.stand_ins.get("slab")) is not None:
        return logsigmoid(torch.stack([odds, -odds], dim=-1))[None]
    return expected_log(state.slab_rate)[:, spec.domain_tree.level]


def class_design(spec: Spec, batch: int) -> Float[Tensor, "batch cause klass stick"]:
    """Each class's answer to each stick, with zeros for the sticks that its cause lacks."""
    return (stick_signs(spec.n_classes, spec.csmf_prior) * spec.stick_used[..., None, :]).expand(batch, -1, -1, -1)


def death_sticks(
    chunk: Chunk,
    covariates: Float[Tensor, "data block death term"],
    by_domain: Float[Tensor, "batch domain cause stick"],
    effect: Float[Tensor, "batch cause stick term"],
) -> Float[Tensor, "batch block candidate stick death"]:
    """Each death's stick logits. Given variances and squared covariates, it is their variance."""
    logit = chunk.look_up(by_domain.permute(0, 2, 3, 1))
    terms = effect.shape[-1]
    return (
        logit + chunk.pick(effect) @ covariates[..., :terms].mT[:, :, None]
        if terms
        else logit.expand(*logit.shape[:-1], chunk.rows.shape[-1])
    )


def collect_evidence(
    spec: Spec,
    chunk: Chunk,
    precision: Float[Tensor, "batch block candidate stick death"],
    linear: Float[Tensor, "batch block candidate stick death"],
) -> WeightQuadratic:
    """Sum each death's evidence about its own stick logits into evidence about the parameters."""
    covariates = chunk.covariates[:, :, None, :, : spec.n_terms * spec.weight_effects]

    def by_domain(values: Tensor) -> Tensor:
        return chunk.tally(values, spec.n_domains).permute(0, 3, 1, 2)

    shape = (precision.shape[3], covariates.shape[-1])
    weighted = (precision[..., None, :] * covariates.transpose(-1, -2)[:, :, :, None]).flatten(3, 4)
    return WeightQuadratic(
        precision=by_domain(precision),
        linear=by_domain(linear),
        cross=by_domain(weighted).unflatten(3, shape),
        gram=chunk.pool(weighted @ covariates).unflatten(2, shape),
        effect_linear=chunk.pool(linear @ covariates),
    )


class WeightScores:
    """The class weights' part of F_ik^(c,g): a `table` by domain or, with covariates, a term for each death."""

    def __init__(self, spec: Spec, state: State) -> None:
        self._spec, self._state = spec, state
        self._logit = stick_logits(spec, state)
        self._signs = class_design(spec, len(state.csmf))
        self._asked = self._signs.abs()
        self.table: Float[Tensor, "batch cause klass #domain"] = spec.log_class_used[..., None]
        if not spec.weight_effects:
            logit = Moments(*(part.permute(0, 2, 3, 1) for part in self._logit))
            level, self._curvature = tangent(logit)
            self.table = self.table + self._asked @ level + self._signs @ logit.mean / 2

    def evidence(self, counts: Float[Tensor, "batch cause klass domain"]) -> Quadratic:
        """Each domain's share of C and D. Without covariates, they need only the expected class counts."""
        precision = self._curvature * (self._asked.transpose(-1, -2) @ counts)
        linear = self._signs.transpose(-1, -2) @ counts / 2
        return Quadratic(precision.permute(0, 3, 1, 2).contiguous(), linear.permute(0, 3, 1, 2).contiguous())

    def __call__(self, chunk: Chunk) -> tuple[Tensor, Callable[[Tensor], WeightQuadratic]]:
        """With covariates: the deaths' scores, and a function from responsibilities to evidence."""
        state, signs, asked = self._state, chunk.pick(self._signs), chunk.pick(self._asked)
        mean = death_sticks(chunk, chunk.covariates, self._logit.mean, state.weight_effect_mean)
        variance = death_sticks(chunk, chunk.covariates**2, self._logit.variance, state.weight_effect_sigma2)
        level, curvature = tangent(Moments(mean, variance))

        def collect(responsibility: Tensor) -> WeightQuadratic:
            precision = curvature * (asked.transpose(-1, -2) @ responsibility)
            return collect_evidence(self._spec, chunk, precision, signs.transpose(-1, -2) @ responsibility / 2)

        return asked @ level + signs @ mean / 2, collect


def stick_evidence(state: State, evidence: Quadratic | WeightQuadratic) -> Quadratic:
    """The evidence about the stick logits, with the covariates' effects at their means."""
    if isinstance(evidence, Quadratic):
        return evidence
    return Quadratic(evidence.precision, evidence.linear - (evidence.cross * state.weight_effect_mean[:, None]).sum(-1))


def update_stick_means(spec: Spec, state: State, evidence: Quadratic) -> State:
    """All means of alpha at once, given p. Step 1d alone gets there slowly: parents trade off against children."""
    tree, slab, prior = spec.domain_tree, slab_probability(spec, state)[..., None], prior_variance(spec, state)
    scale = 1 / (1 / prior + (1 - slab) * clade_sum(tree, evidence.precision))
    if (centre := prior_mean(spec)) is not None:
        centre = centre * scale / prior
        evidence = beyond(tree, slab * centre, evidence)
    return state._replace(stick_mean=plus(solve(tree, slab * scale, evidence) * scale, centre))


def update_sticks(spec: Spec, state: State, evidence: Quadratic) -> Iterator[State]:
    """Step 1d, after each depth from the root: nodes of one depth share no leaf, so they do not interact.

    q(alpha | s = 1) is N(D / C, 1 / C), and q(s = 1) is sigmoid(epsilon).
    """
    tree, prior = spec.domain_tree, prior_variance(spec, state)
    below = clade_sum(tree, evidence.precision)
    inverse_C = 1 / (below + 1 / prior)
    log_rate = state.slab_rate.digamma()
    odds = spec.stand_ins["slab"] if "slab" in spec.stand_ins else (log_rate[..., 0] - log_rate[..., 1])[:, tree.level]
    baseline, pull = odds + (inverse_C / prior).log().sum(-1) / 2, None
    if (centre := prior_mean(spec)) is not None:
        pull = centre / prior
        baseline = baseline - (centre * pull).sum(-1) / 2
    for here in tree.at_depth:
        increment = slab_probability(spec, state)[..., None] * state.stick_mean
        residual = torch.addcmul(evidence.linear, evidence.precision, path_sum(tree, increment), value=-1)
        D = plus(torch.addcmul(clade_sum(tree, residual), below, increment), pull)
        mean = D * inverse_C
        epsilon = baseline.add((D * mean).sum(-1), alpha=0.5)
        state = state._replace(
            stick_mean=torch.where(here[:, None, None], mean, state.stick_mean),
            stick_sigma2=torch.where(here[:, None, None], inverse_C, state.stick_sigma2),
            slab_logit=torch.where(here[:, None], epsilon, state.slab_logit),
        )
        yield state


def update_slab_rates(spec: Spec, state: State) -> State:
    """Step 1f: a' and b', counting only the indicators that are free. A stand-in leaves rho at its prior."""
    if "slab" in spec.stand_ins:
        return state._replace(slab_rate=spec.slab_prior[:, None].expand_as(state.slab_rate).contiguous())
    counts = spec.domain_tree.in_level.T @ _free_outcomes(spec, state).flatten(2)
    return state._replace(slab_rate=spec.slab_prior[:, None] + counts.view(state.slab_rate.shape))


def update_class_weights(spec: Spec, state: State, evidence: Quadratic) -> State:
    """Steps 1d and 1f."""
    *_, state = update_sticks(spec, update_stick_means(spec, state, evidence), evidence)
    return update_slab_rates(spec, state)


def expected_evidence(spec: Spec, state: State, evidence: Quadratic) -> Float[Tensor, "batch cause"]:
    """The part of the ELBO that fixed evidence about the sticks stands for, up to a constant."""
    mean, variance = stick_logits(spec, state)
    return (evidence.linear * mean - evidence.precision * (mean * mean + variance) / 2).sum((1, 3))


def update_weight_effects(spec: Spec, state: State, evidence: WeightQuadratic) -> State:
    linear = evidence.effect_linear - einsum("bgcsp,bgcs->bcsp", evidence.cross, stick_logits(spec, state).mean)
    prior = effect_prior(spec, state)
    mean, variance = WeightCovariates.step(prior, evidence.gram, plus(linear, spec.prior_mean("weight"), 1 / prior))
    return state._replace(weight_effect_mean=mean, weight_effect_sigma2=variance)


def class_weight_kl(spec: Spec, state: State) -> Float[Tensor, "batch cause"]:
    total = state.stick_kl.to(wide(state.stick_kl)) if state.sums_indicators else _separate_kl(spec, state)
    if spec.weight_effects:
        prior = effect_prior(spec, state), spec.prior_mean("weight")
        total = total + gaussian_kl(state.weight_effect_mean, state.weight_effect_sigma2, *prior).sum((2, 3))
    return total


def _separate_kl(spec: Spec, state: State) -> Float[Tensor, "batch cause"]:
    """Given s = 0, q(alpha) is the prior, and costs nothing."""
    slabs = gaussian_kl(state.stick_mean, state.stick_sigma2, prior_variance(spec, state), prior_mean(spec)).sum(-1)
    outcomes = _free_outcomes(spec, state)
    indicators = torch.xlogy(outcomes, outcomes) - outcomes * slab_log_prior(spec, state)
    by_node = torch.addcmul(indicators.sum(-1), slab_probability(spec, state), slabs)
    return by_node.sum(1, dtype=wide(by_node)) + dirichlet_kl(state.slab_rate, spec.slab_prior[:, None]).sum(1)


def effect_prior(spec: Spec, state: State) -> Float[Tensor, "batch #cause #stick #term"]:
    return spec.prior_variance("weight", state.effect_tau[:, WEIGHT, None, None, None])


def _free_outcomes(spec: Spec, state: State) -> Float[Tensor, "batch domain_node cause 2"]:
    """q(s = 1) and q(s = 0), and zeros where the indicator is fixed."""
    return torch.stack([state.slab_logit, -state.slab_logit], dim=-1).sigmoid() * spec.slab_free[:, None, None]
