"""The arguments, results and examples that `help` shows. They stand here so that the other files stay short."""

import inspect
import textwrap
from typing import Any

from .elbo import E_log, F, Q, elbo
from .model import Given, WeightedTree, model
from .steps import fit, init, step_1a, step_1b, step_1c, step_1d, step_1e, step_1f, step_2, step_3, sweep

MEANINGS = {
    "given": "The data and the fixed hyperparameters.",
    "q": "The variational factors so far.",
    "X": "The answers, by death and symptom: 1 for yes, 0 for no, NaN if missing.",
    "Y": "Each death's cause, as a leaf of the cause tree: -1 if unknown.",
    "D": "Each death's domain, as a leaf of the domain tree.",
    "domain_tree": "The tree over the domains.",
    "cause_tree": "The tree over the causes.",
    "K": "The number of classes in each cause.",
    "parents": "Each node's parent.",
    "tau": "The prior variance at each level of the domain tree.",
    "tau_star": "The prior variance at each level of the cause tree.",
    "concentration": "The parameters, along the last axis.",
    "i": "A mask of deaths.",
    "seed": "The seed of the random profiles.",
    "t": "The number of this turn, from 1.",
    "d": "Step 3 is taken in every d-th turn.",
    "tolerance": "The change in the ELBO, as a share of its size, at which to stop.",
    "max_sweeps": "The most turns to take.",
    "progress": "A function that gets the number of each turn.",
}

# What each returns, and an example with its output.
USES: dict[Any, tuple[str, str]] = {
    WeightedTree: ("", "pair.ancestry.tolist()\n[[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]]"),
    WeightedTree.of: ("The tree.", "reference.WeightedTree.of([-1, 0, 0]).level.tolist()\n[0, 1, 1]"),
    WeightedTree.variance: ("One for each node.", "pair.variance(q.tau).tolist()\n[2.25, 2.25, 2.25]"),
    Given: ("", "given.unlabelled.tolist()\n[False, False, True]"),
    Given.of: ("What the steps take as given.", "reference.Given.of([[1]], [0], [1], pair, pair, K=3).K\n3"),
    Q: ("", "q.e[:2].tolist()\n[[1.0, 0.0], [0.0, 1.0]]"),
    model: (
        "",
        "import pyro\n>>> trace = pyro.poutine.trace(reference.model).get_trace(given, q.tau, q.tau_star)\n"
        '>>> trace.nodes["pi"]["value"].shape\ntorch.Size([2, 2])',
    ),
    E_log: ("A tensor of the same shape.", "reference.E_log(given.d).round().tolist()\n[[-1.0, -1.0], [-1.0, -1.0]]"),
    F: ("A tensor by death, cause and class.", "reference.F(given, q).shape\ntorch.Size([3, 2, 2])"),
    elbo: ("The evidence lower bound.", "bool(reference.elbo(given, q) < 0)\nTrue"),
    init: ("The starting factors.", "reference.init(given, seed=1).r.shape\ntorch.Size([3, 2])"),
    **{
        step: (
            "The new factors, at which the ELBO is no lower.",
            f"after = reference.{step.__name__}(given, q)\n"
            ">>> bool(reference.elbo(given, after) >= reference.elbo(given, q))\nTrue",
        )
        for step in (step_1a, step_1b, step_1c, step_1d, step_1e, step_1f, step_2, step_3, sweep)
    },
    fit: (
        "The last factors, the ELBO after each sweep, and whether it settled.",
        "last, trace, settled = reference.fit(given, q, tolerance=1e-3)\n>>> settled\nTrue",
    ),
}

for used, (result, example) in USES.items():
    names = [] if isinstance(used, type) else [name for name in inspect.signature(used).parameters if name != "self"]
    sections = {
        "Args": "\n".join(f"{name}: {MEANINGS[name]}" for name in names if name in MEANINGS),
        "Returns": result,
        "Examples": f">>> {example}",
    }
    written = [f"{title}:\n{textwrap.indent(text, '    ')}" for title, text in sections.items() if text]
    getattr(used, "__func__", used).__doc__ = "\n\n".join([inspect.getdoc(used) or "", *written])
