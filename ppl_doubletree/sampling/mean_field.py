"""The model with its discrete unknowns averaged out under a mean field, which scales to any number of causes."""

from __future__ import annotations

import pyro
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import logsigmoid

from ppl_doubletree.errors import InputError
from ppl_doubletree.model.indicators import Patterns
from ppl_doubletree.model.prior_trace import Model, PriorTrace
from ppl_doubletree.model.scores import Scores
from ppl_doubletree.model.spec import Observations, Spec
from ppl_doubletree.sampling.guides import MeanFieldGuide


class MeanFieldModel:
    """A Pyro model whose ELBO under `guide` is that of the full model under guide x q(s) x q(Y, Z).

    The means over s, Y and Z are exact, so no gradient needs a score function, and the sigmoid is never bounded.
    The best q(Y, Z) is a softmax of each death's mean scores, so a running mean of them stands for its parameters:
    `remember` is a step along its natural gradient. Unless `joint`, the factor is q(Y) q(Z).
    """

    def __init__(
        self, model: Model, spec: Spec, observations: Observations, guide: MeanFieldGuide, joint: bool
    ) -> None:
        self._run = lambda values={}: PriorTrace(model, spec, observations, values)
        self._spec, self._guide, self._joint, self._patterns = spec, guide, joint, Patterns(spec)
        self.groups = [Scores.labelled(spec, observations)]
        if len(unknown := (observations.cause < 0).nonzero()[:, 0]):
            self.groups.append(Scores.under_every_cause(spec, observations, unknown))
        self._spike = "stick_increment" in guide.factors and spec.n_classes > 1
        if self._spike:
            self._check_spike()
        self._classes: Tensor | None = None
        with torch.no_grad():
            self._means = self._latest = self._scores(self._run(guide.sample()))
        self.remember(1.0)

    def __call__(self) -> None:
        spec, prior, logit = self._spec, self._run(), self._guide.slab_logit
        self._latest = self._scores(prior)
        bound = sum((share * scores).sum() for share, scores in zip(self._shares, self._latest, strict=True))
        pyro.factor("deaths_term", self._entropy + bound)
        signs = logit.new_tensor([1, -1])[:, None, None]
        log_ratio = logsigmoid(signs * prior.slab_log_odds()) - logsigmoid(signs * logit)
        pyro.factor("slab_term", ((signs * logit).sigmoid() * log_ratio * spec.slab_free[:, None]).sum())
        if spec.class_count_prior is not None:
            pyro.factor("class_count_term", prior.class_count_log_prob().gather(0, spec.class_count[None] - 1).sum())
        if self._spike:
            # Given s = 0, q(alpha) is the prior. So take back that share of the site's log ratio.
            off = torch.where(spec.slab_free[:, None], (-logit).sigmoid(), 1 - spec.slab_value[:, None])
            in_guide = self._guide.log_densities["stick_increment"].reshape(*off.shape, -1).sum(-1)
            pyro.factor("spike_term", (off * (in_guide - prior.log_prob("stick_increment"))).sum())

    def remember(self, rate: float) -> None:
        """Move the deaths' factors towards the scores of the last call."""
        self._means = [old.lerp(new.detach(), rate) for old, new in zip(self._means, self._latest, strict=True)]
        shares = [self._means[0].softmax(0) * self.groups[0].weight]
        for scores in self._means[1:]:
            if self._joint or self._classes is None:
                share = scores.flatten(0, 1).softmax(0).view(scores.shape)
                self._classes = share.sum(1, keepdim=True)
            if not self._joint:
                causes = (scores * self._classes).sum(0).softmax(0)
                self._classes = (scores * causes).sum(1, keepdim=True).softmax(0)
                share = causes * self._classes
            shares.append(share)
        self.assign(shares)

    def assign(self, shares: list[Float[Tensor, "klass row death"]]) -> None:
        """Set q(Y, Z) for each of the `groups`."""
        self._shares = shares
        self._entropy = torch.stack([torch.special.entr(share).sum() for share in shares]).sum()

    def _scores(self, prior: PriorTrace) -> list[Float[Tensor, "klass row death"]]:
        values, used = prior.values, self._spec.class_used[None]
        sticks = self._patterns.stick_logits(values["stick_increment"])
        chance = self._patterns.chance(self._guide.slab_logit)
        return [
            deaths.log_weights(values, sticks, used, chance)[:, 0, 0] + deaths.without_weights(values)
            for deaths in self.groups
        ]

    def _check_spike(self) -> None:
        values = self._guide.sample()
        moved = values | {"stick_increment": values["stick_increment"] + 1}
        first, second = self._run(values), self._run(moved)
        others = first.sites.keys() - {"stick_increment", "stick_logit"}
        pairs = [(first.log_prob(name), second.log_prob(name)) for name in others]
        pairs += [(first.values[name], second.values[name]) for name in others]
        if not all(torch.equal(*pair) for pair in pairs):
            raise InputError(
                "Another site's prior depends on 'stick_increment', which the mean-field guide cannot follow. "
                'Use guide="full-rank" or method="nuts".'
            )
