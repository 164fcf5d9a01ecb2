"""A search among the arrangements of the classes, which are the posterior's modes.

A cause may have two of its classes merged or apart, and the cause tree ties each class to that of the same number in
its relatives. Neither sweeps nor Gibbs steps pass from one arrangement to another, and their evidence can differ by
hundreds in the log. So the labelled deaths are dealt out in other ways, and each way is weighed by Laplace's method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, permutations
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ppl_doubletree.cavi.chunks import Chunk, block_product
from ppl_doubletree.ep import laplace, logistic
from ppl_doubletree.ep.answers import ByClass
from ppl_doubletree.model.answers import shared_weights
from ppl_doubletree.model.diffusion import Moments
from ppl_doubletree.model.randomness import from_seed
from ppl_doubletree.model.spec import Spec, Variances, marks
from ppl_doubletree.model.sticks import stick_signs

_MOST_CLASSES = 4  # every order of them is tried
_PASSES, _ROUNDS = 8, 12
_RESTARTS, _ROUNDS_FROM_NOTHING = 4, 30  # for each number of classes
_MARGIN = 3.0  # the gain in log evidence that is worth a move, given the error of its estimate
_POOLED_DEATHS = 2.0  # the worth of a cause's overall class weights in each domain's, while the deaths are dealt out

Logits = Float[Tensor, "option cause klass symptom"]
Orders = Int[Tensor, "option cause klass"]


class _Deal(NamedTuple):
    """Sums over the deaths' shares. `doubt` is the evidence that comes from not knowing their classes."""

    answers: Float[Tensor, "option cause klass 2*symptom"]
    sizes: Float[Tensor, "option cause klass domain"]
    logit: Logits
    doubt: Float[Tensor, "option cause"]

    def in_order(self, order: Orders) -> _Deal:
        answers, sizes, logit = (part.take_along_dim(order[..., None], dim=2) for part in self[:3])
        return _Deal(answers, sizes, logit, self.doubt.expand(len(order), -1))

    def one(self, option: int) -> _Deal:
        return _Deal(*(part[option, None] for part in self))


def can_search(spec: Spec) -> bool:
    """It takes the built-in priors, deaths that share their logits, and few enough deaths to read many times."""
    plain = not (spec.has_symptom_effects or spec.likelihoods or spec.stand_ins or spec.plan.sample_deaths)
    return plain and 1 < spec.n_classes <= _MOST_CLASSES and spec.n_causes > 1


def can_rearrange(spec: Spec) -> bool:
    return spec.plan.rearrange and can_search(spec) and spec.class_count_prior is None and bool(spec.class_used.all())


def counted(
    spec: Spec, chunks: Sequence[Chunk], variances: Variances, logit: Logits, prior: Float[Tensor, "klass"]
) -> tuple[Logits, Float[Tensor, "cause klass"]]:
    """Each cause's probabilities of 1, 2 and more classes under this `prior`, and its profiles under the likeliest."""
    search = _Search(spec, chunks, variances)
    for _ in range(spec.n_classes):
        before = search.used
        logit, probability = search.count_classes(logit, prior)
        if torch.equal(search.used, before):
            break
    return logit, probability


def rearranged(spec: Spec, chunks: Sequence[Chunk], variances: Variances, logit: Logits) -> Logits:
    """From one set of profiles to those of the best arrangement that is found for the labelled `chunks`."""
    search = _Search(spec, chunks, variances)
    deal = search.dealt(search.sure_of(logit), logit)
    for _ in range(_PASSES):
        deal, renumbered, runners_up = search.renumber_clades(deal)
        deal, moved = search.move_causes(deal)
        if not (renumbered or moved):
            deal, moved = search.try_orders(deal, runners_up)
            if not moved:
                break
    return deal.logit


class _Search:
    def __init__(self, spec: Spec, chunks: Sequence[Chunk], variances: Variances) -> None:
        self.spec, self.chunks = spec, [chunk._replace(cached_design=chunk.design()) for chunk in chunks]
        self.profile_prior = spec.cause_tree.node_variance(variances.profile).view(1, -1, 1, 1)
        rate = (spec.slab_prior[:, 0] / spec.slab_prior.sum(1))[spec.domain_tree.level]
        slab = torch.where(spec.slab_free, rate, spec.slab_value)  # a Gaussian stands in for the spike and slab
        self.stick_prior = (spec.domain_tree.node_variance(variances.stick) * slab).view(1, -1, 1, 1)
        self.orders = torch.tensor(list(permutations(range(spec.n_classes))), device=spec.device)
        self.zeros = [spec.csmf_prior.new_zeros(())] * len(chunks)
        self.used: Bool[Tensor, "#option cause klass"] = spec.class_used.view(1, spec.n_causes, -1)

    def renumber_clades(self, deal: _Deal) -> tuple[_Deal, bool, Orders]:
        """Each inner node in turn takes the best order of its causes' classes. Also returns each one's next best."""
        clades, changed = self.spec.cause_tree.ancestry.T > 0, False
        runners_up = [self.orders[0].expand(self.spec.n_causes, -1)]
        for clade in clades[clades.sum(1) > 1]:
            orders = torch.where((clade & self.possible()[0])[..., None], self.orders[:, None], self.orders[0])
            options = deal.in_order(orders)
            logit, evidence = self.whole(options)
            best = _best(evidence)
            deal, changed = options._replace(logit=logit).one(best), changed or best > 0
            runners_up.append(orders[1 + evidence[1:].argmax()])
        return deal, changed, torch.stack(runners_up)

    def try_orders(self, deal: _Deal, orders: Orders) -> tuple[_Deal, bool]:
        """The deaths' shares have come to suit the present order, so another may win once they have settled anew."""
        options = deal.in_order(orders)
        shares = self.shares(self.on_tree(options), options.sizes)
        options = self.settled(shares, options.logit, self.on_tree)
        best = _best(self.whole(options)[1])
        return options.one(best), best > 0

    def move_causes(self, deal: _Deal) -> tuple[_Deal, bool]:
        """Each cause, given its relatives, takes the best of the `launches` in the best order."""
        cavity = self.cavity(deal)
        posterior = partial(_given, cavity)
        options = self.settled(self.launches(self.shares(posterior(deal, 1), deal.sizes), deal), cavity.mean, posterior)
        evidence = self.in_each_order(options, cavity)
        gain, best = (evidence - evidence[0, 0]).flatten(0, 1).max(0)

        def taken(moves: Bool[Tensor, "cause"]) -> _Deal:
            option, causes = best * moves // len(self.orders), torch.arange(len(best), device=best.device)
            picked = _Deal(*(part[option, causes][None] for part in options))
            return picked.in_order(self.orders[best * moves % len(self.orders)][None])

        moves = gain > _MARGIN
        if moves.sum() > 1 and self.whole(taken(moves))[1] < self.whole(taken(moves & False))[1] + gain.max():
            moves = gain == gain.max()  # relatives that move at once can undo each other
        return taken(moves), bool(moves.any())

    def count_classes(
        self, logit: Logits, prior: Float[Tensor, "klass"]
    ) -> tuple[Logits, Float[Tensor, "cause klass"]]:
        """Each cause, given its relatives, tries random launches with each number of classes, and `used` follows.

        A number's evidence is that of its best launch, summed over the orders of the classes.
        """
        logit = self.renumber_clades(self.dealt(self.sure_of(logit), logit))[0].logit
        present = self.sure_of(logit)
        cavity, slots = self.cavity(self.dealt(present, logit)), self.orders[0]
        tried = slots.repeat_interleave(_RESTARTS)[:, None, None] >= slots
        self.used = torch.cat([self.used, tried.expand(-1, self.spec.n_causes, -1)])
        launches = []
        for chunk, share in zip(self.chunks, present, strict=True):
            draws = from_seed(torch.rand_like, share.expand(len(tried), -1, -1, -1, -1)) * tried[:, None, :, :, None]
            launches.append(torch.cat([share, (draws == draws.amax(3, keepdim=True)) * chunk.weight[:, :, None, None]]))
        options = self.settled(launches, cavity.mean, partial(_given, cavity), _ROUNDS_FROM_NOTHING)

        by_order, last = (
            self.in_each_order(options, cavity).masked_fill(~self.possible(), -torch.inf),
            self.used.sum(2) - 1,
        )
        evidence = by_order.logsumexp(1) + prior.log()[last]
        by_count = evidence[..., None].masked_fill(last[..., None] != slots, -torch.inf).amax(0)
        best, causes = evidence.argmax(0), torch.arange(self.spec.n_causes, device=logit.device)
        self.used, order = self.used[best, causes][None], self.orders[by_order[best, :, causes].argmax(1)]
        logit = options.logit[best, causes].take_along_dim(order[..., None], dim=1)
        return logit[None], by_count.softmax(1).to(logit.dtype)

    def possible(self) -> Bool[Tensor, "#option order cause"]:
        """The classes that a cause does not use stay last."""
        return (self.used[:, None] | (self.orders == self.orders[0])[:, None]).all(3)

    def sure_of(self, logit: Logits) -> list[ByClass]:
        return self.shares(Moments(logit, torch.zeros_like(logit)))

    def in_each_order(self, options: _Deal, cavity: Moments) -> Float[Tensor, "option order cause"]:
        """The log evidence of each cause, given its relatives."""
        places = Moments(*(part[:, :, None] for part in cavity))
        # The axes are (option, cause, klass, the place that the class takes).
        placed = laplace.evidence_apart(places, options.answers[:, :, :, None], options.logit[:, :, :, None])
        of_sticks = torch.stack([self.of_sticks(options.sizes[:, :, order]) for order in self.orders], dim=1)
        return placed[:, :, self.orders, self.orders[0]].sum(-1).mT + of_sticks + options.doubt[:, None]

    def launches(self, shares: list[ByClass], deal: _Deal) -> list[ByClass]:
        """The deaths as they are; with each pair of classes merged; and with the least class made of half another."""
        count, like = self.spec.n_classes, deal.logit
        same = torch.eye(count, dtype=like.dtype, device=like.device).expand(self.spec.n_causes, -1, -1)
        by_size = marks(deal.sizes[0].sum(-1).argsort(1), count, like.dtype)

        def moving(source: int, goal: int) -> Float[Tensor, "cause klass klass"]:
            return same + (by_size[:, goal] - by_size[:, source])[:, :, None] * by_size[:, source, None]

        merges = [moving(*pair) for pair in combinations(range(count), 2)]
        stay = torch.stack([same, *merges, *merges[: count - 1]])
        leave = torch.stack([same, *merges, *(moving(other, 0) @ moving(0, other) for other in range(1, count))])
        halves = (from_seed(torch.rand_like, share[..., :1, :]).round() for share in shares)
        return [
            torch.lerp(chunk.pick(stay) @ share, chunk.pick(leave) @ share, half)
            for chunk, share, half in zip(self.chunks, shares, halves, strict=True)
        ]

    def settled(
        self, shares: list[ByClass], start: Logits, posterior: Callable[[_Deal, int], Moments], rounds: int = _ROUNDS
    ) -> _Deal:
        """Soft clustering. `posterior` takes so many of Newton's steps."""
        options = self.dealt(shares, start)
        for turn in range(1, rounds + 1):
            logit = posterior(options, laplace.STEPS if turn == 1 else 1)
            shares = self.shares(logit, options.sizes, shares)
            options = self.dealt(shares, logit.mean, logit if turn == rounds else None)
        return options

    def shares(self, logit: Moments, sizes: Tensor | None = None, before: list[ByClass] | None = None) -> list[ByClass]:
        """Each death is scored without the pull of its shares `before`."""
        found = []
        for chunk, share, (scores, pull) in zip(self.chunks, before or self.zeros, self.scores(logit), strict=True):
            scores = scores - share * pull
            if sizes is not None:
                overall = (sizes.sum(3, keepdim=True) + 0.1) / (sizes.sum((2, 3), keepdim=True) + 1)
                others = (chunk.look_up(sizes) - share).clamp(min=0)
                scores += (others + _POOLED_DEATHS * chunk.pick(overall)).log()
            unused = chunk.pick(self.used[..., None].to(scores.dtype).log())
            scores = (scores - (scores + unused).amax(3, keepdim=True)).clamp_(min=-20)  # subnormal numbers are slow
            found.append((scores + unused).softmax(3) * chunk.weight[:, :, None, None])
        return found

    def scores(self, logit: Moments) -> list[tuple[ByClass, ByClass]]:
        """The answers' log chance where the death has no share, and how much less it is where it has the whole."""
        unseen, (yes, no) = shared_weights(logistic.predictive(logit)), logistic.left_out(logit)
        weights = torch.cat([unseen, unseen - shared_weights(yes - no, (yes + no) / 2)], dim=2)
        return [block_product(chunk.pick(weights), chunk.design().mT).chunk(2, dim=3) for chunk in self.chunks]  # type: ignore[misc]

    def dealt(self, shares: list[ByClass], logit: Logits, posterior: Moments | None = None) -> _Deal:
        """The doubt is the shares' entropy and, under a `posterior`, the gain from the spread of their sums."""
        pulls = [pull for _, pull in self.scores(posterior)] if posterior else self.zeros
        sums = [
            (
                chunk.pool(block_product(share, chunk.design())),
                chunk.tally(share, self.spec.n_domains),
                chunk.pool((share * (1 - share) * pull / 2 - share.xlogy(share)).sum((3, 4))),
            )
            for chunk, share, pull in zip(self.chunks, shares, pulls, strict=True)
        ]
        answers, sizes, doubt = (sum(parts[1:], parts[0]) for parts in zip(*sums, strict=True))
        return _Deal(answers, sizes, logit, doubt)

    def whole(self, deal: _Deal) -> tuple[Logits, Float[Tensor, "option"]]:
        """The profiles' mode on the cause tree, and the log evidence."""
        logit, evidence = laplace.evidence_on_tree(self.spec.cause_tree, self.profile_prior, deal.answers, deal.logit)
        return logit, evidence.sum(1) + (self.of_sticks(deal.sizes) + deal.doubt).sum(1)

    def of_sticks(self, sizes: Float[Tensor, "option cause klass domain"]) -> Float[Tensor, "option cause"]:
        signs = stick_signs(self.spec.n_classes, sizes)
        signed, asked = (sizes.movedim(3, 1) @ part * self.used[:, None, :, 1:] for part in (signs, signs.abs()))
        start = ((asked + signed + 1) / (asked - signed + 1)).log()
        counts = torch.cat([signed, asked], dim=-1)
        return laplace.evidence_on_tree(self.spec.domain_tree, self.stick_prior, counts, start)[1]

    def on_tree(self, deal: _Deal, steps: int = laplace.STEPS) -> Moments:
        return laplace.on_tree(self.spec.cause_tree, self.profile_prior, deal.answers, deal.logit, steps)

    def cavity(self, deal: _Deal) -> Moments:
        """The prior of each cause's profiles, given the other causes' deaths."""
        logit, variance = self.on_tree(deal)
        sites = laplace.tangent(deal.answers, logit)
        variance = 1 / (1 / variance - sites.precision).maximum(1 / self.profile_prior.sum())
        return Moments(logit - variance * (sites.linear - sites.precision * logit), variance)


def _best(evidence: Float[Tensor, "option"]) -> int:
    """The first option is the present state."""
    return int(evidence.argmax()) if evidence.max() > evidence[0] + _MARGIN else 0


def _given(cavity: Moments, deal: _Deal, steps: int) -> Moments:
    return laplace.apart(cavity, deal.answers, deal.logit, steps)
