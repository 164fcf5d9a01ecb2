"""The default's answers for one hidden site, through public names alone, so that an earlier release can give them too.

As a script, it reads the arguments of `answers` from a file, and writes the result over them.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import ppl_doubletree as dt


def answers(frame, trees, domain, redraws, causes, options):
    """For the site as it is, then for each redraw of its rows: the probabilities, and the CSMF with its ends."""
    deaths = dt.Deaths.from_frame(frame).hide(domain)
    trees = [None if fields is None else dt.Tree(*fields) for fields in trees]
    hidden = np.flatnonzero(deaths.domains == domain)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.FitWarning)
        fit = dt.DoubleTree(*trees, **options).fit(deaths)
        fits = [fit, *(fit.predict(deaths.take(hidden[rows])) for rows in redraws)]
    return [
        (
            each.probabilities().reindex(columns=causes, fill_value=0.0).to_numpy(),
            *each.csmf()
            .set_index(["domain", "cause"])
            .loc[domain, ["mean", "lower", "upper"]]
            .reindex(causes, fill_value=0.0)
            .to_numpy()
            .T,
        )
        for each in fits
    ]


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_bytes(pickle.dumps(answers(*pickle.loads(path.read_bytes()))))
