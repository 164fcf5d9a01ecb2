"""Many small data sets from `generative_model` at once, each read by a Gibbs chain of its own."""

from contextlib import suppress
from dataclasses import replace

import pyro
import torch
from pyro import poutine

import ppl_doubletree as dt
from ppl_doubletree.cavi.chunks import Band, Chunk
from ppl_doubletree.model.axes import site_shape
from ppl_doubletree.model.prior_trace import InPrecision
from ppl_doubletree.model.spec import COVARIATE_TREE, EFFECT_NAMES, WEIGHT, Variances
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.sampling.compiled import each_of
from ppl_doubletree.sampling.gibbs.changed import Mover, blocks_to_move
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.state import Chains


class Replicates:
    """The problem gives the design: each death's domain and covariates, what it was asked, and if it is labelled."""

    def __init__(self, problem, count, variance_prior=None, model=None):
        """With a changed `model`, or with likelihood terms, `parameters` also makes the kernel's `movers`."""
        self._model, self._whole, self.movers = model, problem.spec, []
        self.spec = replace(problem.spec, likelihoods=())
        self.design, self.count, self._prior = problem.observations, count, variance_prior
        self._shapes = {name: getattr(site.get("value"), "shape", None) for name, site in self._run({}).items()}

    def _run(self, values):
        given = {name: value.reshape(self._shapes[name]) for name, value in values.items()}
        model = poutine.condition(poutine.uncondition(dt.generative_model), data=given)
        with pyro.plate("replicates", self.count, dim=-4), pyro.validation_enabled(False):
            return poutine.trace(model).get_trace(self.spec, self.design).nodes

    def parameters(self):
        """A draw from the prior for each replicate. Under a variance prior, the increments are rescaled to suit."""
        spec, variances = self.spec, self._variances()
        blocks = blocks_to_move(self._model, self._whole, self.design, cut=False)
        sites = self._one_by_one() if blocks else self._run({})
        stick, profile, effect = ((new / old).sqrt() for new, old in zip(variances, spec.variances, strict=True))

        def site(name, factor=None, absent=()):
            if name not in sites:
                return spec.csmf_prior.new_zeros(self.count, *absent)
            value = sites[name]["value"].reshape(self.count, *site_shape(spec, name))
            return value if factor is None else value * factor.view(*factor.shape, *[1] * (value.dim() - factor.dim()))

        shared = [spec.csmf_prior.new_zeros(self.count, spec.n_symptoms, 0)]
        for term in terms_of(spec, on_sticks=False):
            name = next(iter(term.axes))
            values = site(name, effect[:, term.kind])
            shared.append(values.mT if name == "offset_increment" else values)
        increments = site("profile_increment", profile[:, spec.cause_tree.level])
        counts = site("extra_classes").long() + 1 if "extra_classes" in sites else spec.class_count
        chains = Chains(
            csmf=site("csmf"),
            profile_logit=torch.einsum("cu,bukj->bckj", spec.cause_tree.ancestry, increments),
            slab=site("slab"),
            stick_increment=site("stick_increment", stick[:, spec.domain_tree.level]),
            shared_effect=torch.cat(shared, dim=-1),
            tree_effect=site(
                "effect_increment", effect[:, COVARIATE_TREE], (spec.sizes["cause_edge"], spec.n_symptoms, 0)
            ),
            weight_effect=site("weight_effect", effect[:, WEIGHT], (spec.n_causes, spec.n_classes - 1, 0)),
            **{f"{name}_variance": value for name, value in variances._asdict().items()},
            class_count=counts.expand(self.count, -1),
            swapped=torch.zeros(self.count, spec.n_causes, dtype=torch.bool),
            sites={},
            priors={},
        )
        self.movers = [Mover(block, chains) for block in blocks]
        for block, mover in zip(blocks, self.movers, strict=True):
            drawn = {name: sites[name]["value"] for name in block.unknowns}
            mover.walk.point, mover.tuning = each_of(block.point, drawn), "nothing"
            chains = mover.placed(chains)
        return chains

    @pyro.validation_enabled(False)
    def _one_by_one(self):
        """A researcher's model need not allow for a plate of replicates."""
        runs = []
        for _ in range(self.count):
            stop = poutine.escape(escape_fn=lambda site: site["name"] == "deaths")
            with poutine.trace() as run, InPrecision(self.spec.dtype), suppress(poutine.NonlocalExit), stop:
                (self._model or dt.generative_model)(self._whole, self.design)
            runs.append({name: site["value"] for name, site in run.trace.nodes.items() if site["type"] == "sample"})
        return {name: {"value": torch.stack([run[name] for run in runs])} for name in runs[0]}

    def _variances(self):
        spec = self.spec
        fixed = Variances(*(value.repeat(self.count, 1) for value in spec.variances))
        if self._prior is None:
            return fixed
        lengths = [tree.length @ tree.in_level / tree.in_level.sum(0) for tree in (spec.domain_tree, spec.cause_tree)]
        lengths.append(torch.ones_like(spec.variances.effect))
        lengths[2][COVARIATE_TREE] = spec.cause_tree.length[1:].mean()
        lengths[2][EFFECT_NAMES.index("offset")] = spec.domain_tree.length[1:].mean()
        prior = torch.distributions.InverseGamma(*spec.csmf_prior.new_tensor(self._prior))
        drawn = (prior.sample(value.shape) / length for value, length in zip(fixed, lengths, strict=True))
        return Variances(*map(torch.where, spec.learned, drawn, fixed))

    def deaths(self, chains):
        """The answers (replicate, death, symptom) and the causes (replicate, death) under these parameters."""
        values = {"csmf": chains.csmf, "profile_logit": chains.profile_logit} | chains.effects(self.spec)
        if self.spec.class_count_prior is not None:
            values["extra_classes"] = chains.class_count - 1
        sites = self._run(values | {"stick_logit": chains.stick_logit(self.spec).transpose(1, 2)})
        drawn, self.classes = sites["_RETURN"]["value"], sites["class"]["value"].reshape(self.count, -1)
        return drawn.answers.reshape(self.count, *self.design.answers.shape), drawn.cause.reshape(self.count, -1)

    def kernel(self, answers, cause, covariates=None):
        """`make_chunks` for all replicates at once: a block for each cause's labelled deaths, and one for the rest."""
        spec, design, causes = self.spec, self.design, torch.arange(self.spec.n_causes)
        belongs = (cause[:, None] == causes[:, None]) & (design.cause >= 0)
        first = belongs.sort(dim=2, descending=True, stable=True)
        labelled = first.indices.where(first.values, -1)[..., : belongs.sum(2).max()]
        unlabelled = (design.cause < 0).nonzero()[:, 0].expand(self.count, 1, -1)
        replicate, chunks = torch.arange(self.count)[:, None, None], []
        for rows, candidates in ((labelled, causes[:, None]), (unlabelled, causes[None])):
            chunk = Chunk(
                labelled=rows is labelled,
                uniform=False,
                band=Band(0, spec.n_domains, spec.n_domains),
                candidates=candidates,
                owners=(causes[:, None] == candidates[:, 0]).to(spec.dtype),
                answers=answers[replicate, rows],
                domain=design.domain[rows],
                population=design.domain[rows] * spec.n_strata + design.stratum[rows],
                covariates=design.covariates[rows] if covariates is None else covariates[replicate, rows],
                weight=(rows >= 0).to(spec.dtype),
                rows=rows,
                cause=design.cause[rows],
            )
            chunks.append(chunk._replace(cached_design=chunk.design()))
        return Kernel.of(self._whole, chunks, self._prior, self.movers)
