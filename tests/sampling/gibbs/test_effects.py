"""The effects' sums, against a design matrix that is written out death by death."""

import pytest
import torch

from ppl_doubletree.cavi.chunks import in_input_order
from ppl_doubletree.cavi.speed.arrange import make_chunks
from ppl_doubletree.model.diffusion import Quadratic
from ppl_doubletree.model.scores import Scores
from ppl_doubletree.model.terms import terms_of
from ppl_doubletree.sampling.gibbs import effects
from ppl_doubletree.sampling.gibbs.kernel import Kernel
from ppl_doubletree.sampling.gibbs.starts import at_cavi
from ppl_doubletree.sampling.gibbs.state import Assigned
from tests.helpers import VARIANTS, assert_close, make_deaths, make_model, planned, random_state

ALIKE = {"covariates": ["sex"], "symptom_effects": "tree", "reporting_offsets": True}


@pytest.mark.parametrize(("options", "uniform"), [(ALIKE, True), (VARIANTS["everything"], False)])
def test_the_scores_and_the_evidence_are_those_of_each_death(options, uniform, monkeypatch):
    problem = make_model("paper", **options).problem(make_deaths(240, 4, follow_ups=2))
    spec, deaths = planned(problem.spec, fewest_alike=1, chunk_elements=3000), problem.observations
    chunks, chains = Kernel.of(spec, make_chunks(spec, [deaths])).chunks, at_cavi(spec, random_state(spec), 1)
    assert all(chunk.uniform == uniform for chunk in chunks)

    values = {
        name: value[0] for name, value in (chains.effects(spec) | {"profile_logit": chains.profile_logit}).items()
    }
    every = Scores.under_every_cause(spec, deaths, (deaths.cause < 0).nonzero()[:, 0])
    unlabelled = [chunk for chunk in chunks if not chunk.labelled]
    scores = [effects.answer_scores(spec, chains, chunk).flatten(2, 3) for chunk in unlabelled]
    assert_close(in_input_order(unlabelled, scores, 0), every._answers(values).flatten(0, 1).T)

    monkeypatch.setattr(effects, "logit_evidence", lambda signed, asked, x: Quadratic(asked * x.sigmoid(), signed / 2))
    cause, klass = deaths.cause.where(deaths.cause >= 0, torch.arange(240) % 3), torch.arange(240) % spec.n_classes
    said = effects.evidence(spec, chains, chunks, [Assigned(cause[one.rows], klass[one.rows]) for one in chunks])
    on_tree = (spec.cause_tree.ancestry[cause, 1:, None] * deaths.covariates[:, None]).flatten(1)[:, None]
    parts = [on_tree, *(term.features(deaths) for term in terms_of(spec, on_sticks=False))]
    design = torch.cat([part.expand(-1, 4, -1) for part in parts], dim=-1)
    logit = chains.profile_logit[0, cause, klass] + (design * effects.coefficients(chains)).sum(-1)
    omega, kappa = deaths.answers.abs() * logit.sigmoid(), deaths.answers.double() / 2
    cell = torch.eye(3 * spec.n_classes).double()[cause * spec.n_classes + klass].unflatten(1, (3, -1))
    expected = [
        torch.einsum("ick,ij->ckj", cell, omega),
        torch.einsum("ick,ij->ckj", cell, kappa),
        torch.einsum("ick,ij,ijd->ckjd", cell, omega, design),
        torch.einsum("ij,ijd,ije->jde", omega, design, design),
        torch.einsum("ij,ijd->jd", kappa, design),
    ]
    for name, found, exact in zip(said._fields, said, expected, strict=True):
        assert_close(found[0], exact, label=name)
