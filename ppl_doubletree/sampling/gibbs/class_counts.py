"""Each cause's number of classes (K), under a prior of its own. There are three moves.

A class that is not in use has a profile from the prior, which seldom fits more than a few deaths. So `draw_counts`,
which keeps the profiles, only adds and removes classes that are nearly empty. `split_or_merge` deals a cause's deaths
out afresh, and integrates its profiles and sticks out of the Metropolis test. The cause tree ties each class to the
class of the same number in other causes, so `_swap_in_clade` renumbers relatives together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk
from ppl_doubletree.model.answers import each_answer
from ppl_doubletree.model.diffusion import Moments, Quadratic, path_sum
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import Spec, marks
from ppl_doubletree.model.sticks import stick_signs
from ppl_doubletree.sampling.gibbs.class_weights import draw_sticks
from ppl_doubletree.sampling.gibbs.deaths import ByClass, ByDeath, class_weights_given, ratios, tally
from ppl_doubletree.sampling.gibbs.gaussians import around, log_marginal, posterior_leaves
from ppl_doubletree.sampling.gibbs.state import Assigned, Chains, Rows, in_rows
from ppl_doubletree.sampling.gibbs.variates import categorical, normal, uniform

_CAUSES_PER_TRY = 12  # an iteration tries to split or merge one cause in so many
_ROUNDS = 8  # of the soft clustering that deals the deaths out
_PARTICLES = 8  # for each profile's logit
_POOLED_DEATHS = 3.0  # the worth of the cause's overall class weights in each domain's
_LEAST_SHARE = 1e-6  # smaller ones count as none, since products of subnormal numbers are very slow
_STRAYS = 0.3  # deaths that are dealt out at random, so that no way back is all but impossible

Shares = Float[Tensor, "chain klass death"]


def log_prior(spec: Spec, chains: Chains) -> Float[Tensor, "chain cause klass"]:
    """Of K = 1, 2 and so on."""
    assert spec.class_count_prior is not None
    return chains.priors.get("class_count_log_prob", spec.class_count_prior.log()).expand(chains.class_used.shape)


def draw_counts(
    spec: Spec, chains: Chains, chunks: Sequence[Chunk], causes: Sequence[ByDeath], scores: Sequence[ByClass]
) -> tuple[Chains, list[ByClass]]:
    """A Metropolis move to any other K, with Z summed out. Also returns the deaths' `ratios` under the new K."""
    count, chain = chains.class_count, torch.arange(len(chains.csmf), device=spec.device)[:, None, None]
    proposed = (count - 1 + from_seed(torch.randint_like, count, 1, spec.n_classes)) % spec.n_classes + 1
    totals = []
    for state in (chains, chains._replace(class_count=proposed)):
        total = log_prior(spec, chains).gather(2, state.class_count[..., None] - 1)[..., 0].clone()
        weights = class_weights_given(spec, state, chunks, causes)
        for chunk, cause, score, weight in zip(chunks, causes, scores, weights, strict=True):
            joint = weight.log().masked_fill_(~state.class_used[chain, cause].mT, -math.inf)
            tally(total, cause, (joint + score - score.amax(2, keepdim=True)).logsumexp(2) * chunk.weight)
        totals.append(total)
    accepted = uniform(totals[0]).log_() <= totals[1] - totals[0]
    chains = chains._replace(class_count=torch.where(accepted, proposed, count))
    used = (chains.class_used[chain, cause].mT[:, :, None] for cause in causes)
    return chains, [ratios(score[:, :, None], mask)[:, :, 0] for score, mask in zip(scores, used, strict=True)]


def split_or_merge(
    spec: Spec, chains: Chains, rows: Rows, assigned: Sequence[Assigned]
) -> tuple[Chains, list[Assigned]]:
    """Try it for a few causes, in turn. The profiles of unused classes are integrated out, and must be drawn next."""
    cause, klass = (in_rows(part) for part in zip(*assigned, strict=True))
    chain = torch.arange(len(cause), device=spec.device)[:, None]
    order = from_seed(torch.randperm, spec.n_causes, device=spec.device)
    for chosen in order[: -(-spec.n_causes // _CAUSES_PER_TRY)].tolist():
        belongs = (cause == chosen) * rows.weight
        weight, places = belongs.topk(max(int(belongs.sum(1).max()), 1), sorted=False)
        answers, domain = (part[chain % len(part), places] for part in (rows.answers, rows.domain))
        outcomes = torch.cat([answers > 0, answers < 0], dim=-1) * weight[..., None]
        members = _Members(outcomes, marks(domain, spec.n_domains, spec.dtype) * weight[..., None], weight[:, None])
        before = klass.gather(1, places)
        chains, after = _jump(spec, chains, chosen, members, before)
        klass = klass.scatter(1, places, torch.where(weight > 0, after, before))
    chains, klass = _swap_in_clade(spec, chains, rows, cause, klass)
    parts = klass.split([drawn.klass[0].numel() for drawn in assigned], dim=1)
    return chains, [old._replace(klass=new.view(old.klass.shape)) for old, new in zip(assigned, parts, strict=True)]


class _Members(NamedTuple):
    """One cause's deaths in each chain. Padding is zero throughout."""

    outcomes: Float[Tensor, "chain death 2*symptom"]  # the yeses, and then the noes
    domain: Float[Tensor, "chain death domain"]
    weight: Float[Tensor, "chain 1 death"]


def _jump(
    spec: Spec, chains: Chains, cause: int, members: _Members, klass: Int[Tensor, "chain death"]
) -> tuple[Chains, Int[Tensor, "chain death"]]:
    """A reversible jump to one class more or one fewer, or to the same classes in another order.

    Of the larger of the two sets of classes, the last changes places with a random one. A class is born in the last
    place before that, or dies there after it.
    """
    count, slots = chains.class_count[:, cause, None], torch.arange(spec.n_classes, device=spec.device)
    proposed = (count + from_seed(torch.randint_like, count, -1, 2)).clamp(1, spec.n_classes)
    last = torch.maximum(count, proposed) - 1
    other = _below(last + 1, spec.dtype)
    swap = _swap(slots, last, other)
    cavity, reordered = _cavity(spec, chains, cause), proposed == count

    def shares(classes: Tensor) -> Shares:
        return marks(classes, spec.n_classes, spec.dtype).mT * members.weight

    def dealing(classes: Tensor, target: Tensor) -> Shares:
        """Each death's chances in a deal to `target` classes. A newborn class starts from half of another, or none."""
        halved = (classes == _below(last + 1, spec.dtype)) & (uniform(members.weight[:, 0]) < 0.5) & (target > last)
        return _deal(members, cavity, shares(swap.gather(1, torch.where(halved, last, classes))), slots < target)

    def log_chance(chances: Shares, classes: Tensor) -> Tensor:
        return (chances.gather(1, classes[:, None]).log().where(members.weight > 0, 0)).sum((1, 2)) * ~reordered[:, 0]

    forth = dealing(klass, proposed)
    dealt = torch.where(reordered, swap.gather(1, klass), categorical(forth)[:, 0])
    log_ratio = log_chance(dealing(dealt, count), klass).where(~reordered[:, 0], 0) - log_chance(forth, dealt)
    log_ratio += log_prior(spec, chains)[:, cause].gather(1, torch.cat([count, proposed], dim=1) - 1).diff()[:, 0]

    # Both states are weighed as one batch, the present one first.
    both, counts = torch.stack([shares(klass), shares(dealt)]), torch.stack([count, proposed])
    logit, of_profiles = _weigh_profiles(cavity, both @ members.outcomes, chains.profile_logit[:, cause])
    sizes, used = (both @ members.domain)[:, :, None], (slots[1:] < counts)[:, :, None]
    increment, of_sticks = _weigh_sticks(spec, chains, slice(cause, cause + 1), sizes, used)
    accepted = uniform(log_ratio).log_() <= log_ratio + (of_profiles + of_sticks[..., 0]).diff(dim=0)[0]

    changed = accepted[:, None] & (torch.arange(spec.n_causes, device=spec.device) == cause)
    return chains._replace(
        profile_logit=torch.where(changed[..., None, None], logit[:, None], chains.profile_logit),
        stick_increment=torch.where(changed[:, None, :, None], increment, chains.stick_increment),
        class_count=torch.where(changed, proposed, chains.class_count),
        swapped=chains.swapped ^ (changed & ~(reordered & (other == last))),
    ), torch.where(accepted[:, None], dealt, klass)


def _swap_in_clade(
    spec: Spec, chains: Chains, rows: Rows, cause: Int[Tensor, "chain death"], klass: Int[Tensor, "chain death"]
) -> tuple[Chains, Int[Tensor, "chain death"]]:
    """Two random classes change places in the causes below a random inner node, or in all others, that use both."""
    tree, like, slots = spec.cause_tree, chains.class_count[:, :1], torch.arange(spec.n_classes, device=spec.device)
    first = from_seed(torch.randint_like, like, spec.n_classes)
    second = (first + from_seed(torch.randint_like, like, 1, spec.n_classes)) % spec.n_classes
    inner = torch.ones_like(tree.length).index_fill(0, tree.leaves, 0).index_fill(0, tree.by_depth[:1], 1)
    node = categorical(inner[:, None].expand(-1, len(like)))[0]
    outside = (from_seed(torch.randint_like, like, 2) > 0) & (node > 0)[:, None]
    chosen = ((tree.ancestry.T[node] > 0) ^ outside) & (chains.class_count > torch.maximum(first, second))
    order = torch.where(chosen[..., None], _swap(slots, first, second)[:, None], slots)

    sizes = chains.csmf.new_zeros(*order.shape, spec.n_domains)
    tally(sizes.flatten(1), (cause * spec.n_classes + klass) * spec.n_domains + rows.domain, rows.weight)
    sizes = torch.stack([sizes, sizes.take_along_dim(order[..., None], dim=2)])
    increment, of_sticks = _weigh_sticks(spec, chains, slice(None), sizes, chains.class_used[None, ..., 1:])
    logit = chains.profile_logit.take_along_dim(order[..., None], dim=2)

    # The log prior of the profiles in use is quadratic, so its change is the move times its slope at the midpoint.
    (mean, variance), middle = chains.profile_prior(spec), (chains.profile_logit + logit) / 2
    precision, residual = chains.class_used[..., None] / variance[:, tree.leaves], middle - mean
    parents = posterior_leaves(tree, variance.index_fill(1, tree.leaves, 0), Quadratic(precision, precision * residual))
    of_profiles = (precision * (parents - residual) * (logit - chains.profile_logit)).sum((1, 2, 3))
    log_ratio = of_profiles + (of_sticks.diff(dim=0)[0] * chosen).sum(1)
    changed = chosen & (uniform(log_ratio).log_() <= log_ratio)[:, None]
    renumbered = order.flatten(1).gather(1, cause * spec.n_classes + klass)
    return chains._replace(
        profile_logit=torch.where(changed[..., None, None], logit, chains.profile_logit),
        stick_increment=torch.where(changed[:, None, :, None], increment, chains.stick_increment),
        swapped=chains.swapped ^ changed,
    ), torch.where(changed.gather(1, cause), renumbered, klass)


def _swap(slots: Int[Tensor, "klass"], first: Int[Tensor, "chain 1"], second: Tensor) -> Int[Tensor, "chain klass"]:
    return torch.where(slots == first, second, torch.where(slots == second, first, slots))


def _below(count: Int[Tensor, "chain 1"], dtype: torch.dtype) -> Int[Tensor, "chain 1"]:
    """Uniform on 0 to `count` - 1."""
    return (uniform(count.to(dtype)) * count).ceil().long() - 1


def _cavity(spec: Spec, chains: Chains, cause: int) -> Moments:
    """The prior of a cause's profiles, given the other causes' that are in use. The inner nodes are integrated out.

    Held at their values they would resist any change, since a node that no other cause reads copies this one.
    """
    tree, (mean, variance) = spec.cause_tree, chains.profile_prior(spec)
    chosen = (torch.arange(spec.n_causes, device=spec.device) == cause).to(spec.dtype)[:, None, None]
    of_leaves, inner = variance[:, tree.leaves], variance.index_fill(1, tree.leaves, 0)
    precision = chains.class_used[..., None] * (1 - chosen) / of_leaves
    pull = posterior_leaves(tree, inner, Quadratic(precision, precision * (chains.profile_logit - mean)))
    spread = posterior_leaves(tree, inner, Quadratic(precision, chosen.expand_as(precision)))
    return Moments(mean[:, cause] + pull[:, cause], spread[:, cause] + of_leaves[:, cause])


def _as_beta(cavity: Moments) -> Float[Tensor, "chain klass 2*symptom"]:
    """The yeses and the noes of a beta distribution that resembles it."""
    logit = cavity.mean.clamp(-12, 12)
    return torch.cat([(1 + (sign * logit).exp()) / cavity.variance + 0.5 for sign in (1, -1)], dim=-1)


def _deal(members: _Members, cavity: Moments, shares: Shares, used: Bool[Tensor, "chain klass"]) -> Shares:
    """Soft clustering from a start. Each death is scored without its own pull, which would hold it where it began."""
    prior, unused = _as_beta(cavity).unflatten(2, (2, -1))[:, None], used.to(shares.dtype).log()[..., None]
    prior_total, size = prior.sum(3, keepdim=True), members.weight.sum(2, keepdim=True) + 1
    taken_out = torch.arange(2, dtype=shares.dtype, device=shares.device).view(2, 1, 1, 1)
    by_death = members.outcomes.mT.contiguous()
    for turn in range(_ROUNDS):
        counts = (shares @ members.outcomes).view_as(prior)
        total = (counts.sum(3, keepdim=True) - taken_out).clamp_(min=0) + prior_total
        log_rate = ((counts - taken_out).clamp_(min=0) + prior).div_(total).log_().flatten(3).flatten(1, 2)
        as_stranger, as_member = (log_rate @ by_death).chunk(2, dim=1)
        scores = torch.lerp(as_stranger, as_member, shares) + unused
        if turn:
            overall = (shares.sum(2, keepdim=True) + 0.5) * (_POOLED_DEATHS / size)
            scores += ((shares @ members.domain @ members.domain.mT - shares).clamp_(min=0) + overall).log_()
        shares = torch.threshold_(scores.softmax(1), _LEAST_SHARE, 0.0) * members.weight
    at_random = used[..., None].to(shares.dtype) / used.sum(1)[:, None, None]
    return torch.lerp(scores.softmax(1), at_random, _STRAYS / size)


def _tangent(signed: Tensor, asked: Tensor, logit: Tensor) -> Quadratic:
    """The binomial log-likelihood, to second order at `logit`."""
    chance = logit.sigmoid()
    precision = asked * chance * (1 - chance)
    return Quadratic(precision, (signed + asked) / 2 - asked * chance + precision * logit)


def _weigh_profiles(
    cavity: Moments, outcomes: Float[Tensor, "2 chain klass 2*symptom"], present: Float[Tensor, "chain klass symptom"]
) -> tuple[Float[Tensor, "chain klass symptom"], Float[Tensor, "2 chain"]]:
    """Profiles for the second state, and each state's log evidence, by importance sampling of each logit.

    The `present` profiles are among the first state's particles, which makes the test exact for any number of them.
    """
    yes, no = outcomes.chunk(2, dim=-1)
    centre = torch.div(*(outcomes + _as_beta(cavity)).chunk(2, dim=-1)).log()
    for _ in range(2):
        tangent = _tangent(yes - no, yes + no, centre)
        variance = 1 / (tangent.precision + 1 / cavity.variance)
        centre = cavity.mean + variance * around(cavity.mean, tangent).linear
    noise = normal(centre.expand(_PARTICLES, *centre.shape))
    noise[0, 0] = (present - centre[0]) * variance[0].rsqrt()
    logit = centre + noise * variance.sqrt()
    log_weight = (
        noise.square() - (logit - cavity.mean).square() / cavity.variance + (variance / cavity.variance).log()
    ) / 2
    log_weight = (log_weight + each_answer(logit, yes - no, asked=yes + no)) * (yes + no > 0)
    picked = categorical(log_weight[:, 1].softmax(0).flatten(1)).view(1, *present.shape)
    return logit[:, 1].gather(0, picked)[0], log_weight.logsumexp(0).sum((2, 3))


def _weigh_sticks(
    spec: Spec,
    chains: Chains,
    causes: slice,
    sizes: Float[Tensor, "2 chain cause klass domain"],
    used: Bool[Tensor, "#2 chain cause stick"],
) -> tuple[Float[Tensor, "chain node cause stick"], Float[Tensor, "2 chain cause"]]:
    """Increments for the second state, from a Gaussian near their conditional, and each state's importance weight."""
    tree, signs = spec.domain_tree, stick_signs(spec.n_classes, sizes)
    # From here the axes are (chain, domain or node, state, cause, stick).
    signed, asked = ((sizes.mT @ part * used[..., None, :]).permute(1, 3, 0, 2, 4) for part in (signs, signs.abs()))
    slab, present = chains.slab[:, :, None, causes], chains.stick_increment[:, :, None, causes]
    prior = Moments(*(part.expand_as(chains.stick_increment)[:, :, None, causes] for part in chains.stick_prior(spec)))
    mean, variance = path_sum(tree, prior.mean * slab[..., None]), prior.variance * slab[..., None]
    tangent = _tangent(signed, asked, ((asked + signed + 1) / (asked - signed + 1)).log())
    tangent = _tangent(signed, asked, mean + posterior_leaves(tree, variance, around(mean, tangent)))
    drawn = draw_sticks(spec, prior, slab, tangent)[:, :, 1:]
    logit = path_sum(tree, torch.cat([present, drawn], dim=2) * slab[..., None])
    excess = each_answer(logit, signed, asked=asked) - logit * (tangent.linear - tangent.precision * logit / 2)
    log_weight = log_marginal(tree, Moments(mean, variance), tangent) + excess.sum(1)
    return drawn[:, :, 0], log_weight.sum(3).transpose(0, 1)
