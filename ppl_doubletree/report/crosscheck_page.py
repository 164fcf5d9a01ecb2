"""The page of a cross-check."""

from collections.abc import Mapping
from dataclasses import asdict

import pandas as pd

from ppl_doubletree.report.crosscheck_plot import draw
from ppl_doubletree.report.embed import Table, option_rows, picture, render
from ppl_doubletree.results import display
from ppl_doubletree.results.comparison import Comparison, sampler_statement
from ppl_doubletree.results.display import percent
from ppl_doubletree.results.record import FitRecord

_ROWS = 15
_HEADINGS = {
    "max_csmf_difference": "Largest CSMF difference",
    "min_sd_ratio": "Least sd ratio",
    "max_sd_ratio": "Greatest sd ratio",
    "mean_total_variation": "Mean total variation",
    "max_slab_difference": "Largest slab difference",
}


def crosscheck_report(check: Comparison, verdicts: pd.DataFrame, rules: Mapping[str, str], command: str | None) -> str:
    fast, exact = (check.fits[name] for name in check.pair)
    summary = check.summary()
    methods = [
        [str(name), *(f"{row[column]:.3f}".replace("nan", "n/a") for column in _HEADINGS), f"{row.seconds:.0f}"]
        for name, row in summary.iterrows()
    ]
    return render(
        "crosscheck.html",
        check.deaths.notes,
        title="Which of this fit's results can be trusted",
        overview=display.overview(fast),
        warnings=list(dict.fromkeys([*exact.warnings, *fast.warnings])),
        pair=check.pair,
        tuned=any(fit.options.calibrate for fit in check.fits.values()),
        uncut=any(fit.options.cut for fit in check.fits.values()) and not fast.options.cut and bool(fast.targets),
        reduced=any(note.startswith("Reduced") for note in check.notes),
        verdicts=verdicts.to_dict("records"),
        with_ep="ep_trusted" in verdicts,
        rules={result: rules[result] for result in verdicts.result},
        statement=sampler_statement(exact),
        diagnostics=exact.diagnostics,
        fractions=_fractions(fast, exact),
        changes=check.notes,
        reference=check.reference,
        methods=Table(["Method", *_HEADINGS.values(), "Seconds"], methods),
        pictures=[picture("A method agrees where its marks lie on the reference's, or on the grey line.", draw, check)],
        command=command,
        seed=fast.settings.seed,
        options={
            "Model options": option_rows(asdict(fast.options)),
            "The sampler's settings": option_rows(asdict(exact.settings)),
        },
    )


def _fractions(fast: FitRecord, exact: FitRecord) -> Table:
    """The fractions on which the two differ most."""
    first, second = (
        fit.tables.csmf_mean.isel(stratum=0).sel(domain=list(fit.targets or fit.layout.domains))
        for fit in (fast, exact)
    )
    chains = exact.groups["posterior"].csmf.isel(stratum=0).mean("draw")
    rows = []
    for domain, cause in abs(first - second).to_series().nlargest(_ROWS).index:
        ours, theirs, each = (part.sel(domain=domain, cause=cause).values for part in (first, second, chains))
        spread = f"{percent(each.min())} to {percent(each.max())}"
        rows.append([domain, cause, percent(float(ours)), percent(float(theirs)), spread])
    return Table(["Domain", "Cause", "This fit", "The sampler", "Its chains, each alone"], rows, labels=2)
