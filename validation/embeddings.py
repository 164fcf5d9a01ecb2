"""Pretrained sentence embeddings in place of the narratives' words, and beside them, on PHMRC's adults.

This needs sentence-transformers, which the package does not use, and downloads a model of 470 MB.
"""

import time
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.linear_model import LogisticRegression

import ppl_doubletree as dt
from ppl_doubletree.robust.narrative import LearnedNarrative, Narrative, Sources, learn_narrative
from ppl_doubletree.robust.tuning import further_weight
from validation.narratives import KINDS, adults
from validation.study import Study

MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"  # it reads a narrative's first 128 tokens
BATCH = 500
PRIOR_VARIANCE = 1.0
READERS = {"embeddings": False, "words and embeddings": True}


@cache
def _encoder():
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(MODEL, device="cpu")


def embedded(texts):
    encoder, start = _encoder(), time.process_time()
    return encoder.encode(texts, batch_size=8, normalize_embeddings=True), time.process_time() - start


def coefficients(vectors, domain, cause, n_causes):
    """As for the words, each domain has its own intercepts."""
    written, found = vectors.any(1), np.zeros((vectors.shape[1], n_causes))
    design = np.hstack([vectors, np.eye(domain.max() + 1)[domain]])[written]
    regression = LogisticRegression(C=PRIOR_VARIANCE, max_iter=500).fit(design, cause[written])
    found[:, regression.classes_] = regression.coef_[:, : len(found)].T
    return found


def learn(embedding, with_words, problem, rows, sample, chance, units, held_out):
    """Stands in for `learn_narrative`, with the same held-out weight and the same allowance for a site's writing."""

    def vectors_of(texts):
        return np.stack([embedding[text] for text in texts])

    words, texts, n_causes = None, problem.deaths.narratives[rows], problem.spec.n_causes
    if with_words:
        words, held_out, *_ = learn_narrative(problem, rows, sample, chance, units, held_out)
    labelled = vectors_of(texts), problem.observations.domain.numpy()[rows], problem.observations.cause.numpy()[rows]
    folds, evidence = {unit.fold: unit.training_rows for unit in units}, []
    fits = {fold: coefficients(*(part[training] for part in labelled), n_causes) for fold, training in folds.items()}
    for unit, so_far in zip(units, held_out, strict=True):
        scores, written = labelled[0][unit.rows] @ fits[unit.fold], texts[unit.rows] != ""
        evidence.append(so_far.new_tensor((scores - scores[written].mean(0)) * written[:, None]))
    weight = further_weight(units, held_out, evidence, 0.5)
    slopes = weight * coefficients(*labelled, n_causes)

    class Embedded(Narrative):
        def read(self, narratives):
            scores = vectors_of(narratives) @ slopes + (words.read(narratives)[0] if words else 0)
            return scores, np.asarray(narratives) != ""

        def saved(self):
            return xr.Dataset()

    found = Embedded((), None, None, np.zeros((problem.spec.n_domains, n_causes)))
    scores, read = found.read(texts[sample])
    sources = Sources.of(scores[read], chance[read], labelled[1][sample][read])
    return LearnedNarrative(found._replace(sources=sources), held_out, {"weight": weight}, [])


def evaluated(quick, embedding, with_words):
    deaths, *trees = adults(quick, KINDS)
    with mock.patch("ppl_doubletree.robust.layer.learn_narrative", partial(learn, embedding, with_words)):
        scores = dt.evaluate(dt.DoubleTree(*trees), deaths, resamples=0, baselines=False, jobs=1).summary()
    return scores.iloc[0].dropna()


def main():
    study = Study(__doc__)
    texts = sorted(set(adults(study.quick, KINDS)[0].narratives) - {""})
    batches = [(texts[start : start + BATCH],) for start in range(0, len(texts), BATCH)]
    vectors, seconds = zip(*study.map(embedded, batches, lasting=True), strict=True)
    embedding = dict(zip(texts, np.vstack(vectors), strict=True)) | {"": 0 * vectors[0][0]}
    rows = study.map(evaluated, [(study.quick, embedding, with_words) for with_words in READERS.values()])
    table = pd.DataFrame(rows, index=pd.Index(READERS, name="reader")).assign(seconds_to_embed=sum(seconds))
    study.save("embeddings", table.reset_index())


if __name__ == "__main__":
    main()
