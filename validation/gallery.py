"""The gallery's priors: against NUTS on small problems, their cost at PHMRC's size, and their results on real data."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
from matplotlib.colors import LogNorm

import ppl_doubletree as dt
from examples import csmf_by_age, horseshoe, physicians, pitman_yor, smooth_months
from validation.designs import phmrc
from validation.study import COLOURS, Study, dot_plot, panels

TABLE_DATA = {"PHMRC adults": "phmrc", "PHMRC children": "phmrc-child", "PHMRC neonates": "phmrc-neonate"}
TABLE_DATA |= {"heart": "heart", "COVID-19": "covid-months"}  # these took no part in choosing the allowance for misfit
AGE_BANDS = pd.IntervalIndex.from_breaks([10, 30, 50, 70, 110], closed="left"), [20, 40, 60, 80]
MONTHLY_DEATHS, FEW_LABELS = 300, 200


def pooled_csmfs(spec, observations):
    common = dt.priors.sample(spec, "common", dist.Dirichlet(spec.csmf_prior[0, 0]), "cause")
    strength = dt.priors.sample(spec, "strength", dist.LogNormal(4.0, 1.0))
    return dt.generative_model(spec, observations, {"csmf": dist.Dirichlet(strength * common)})


def scaled_sticks(spec, observations):
    scale = dt.priors.sample(spec, "scale", dist.LogNormal(0.0, 0.5), "domain_node")
    return dt.generative_model(spec, observations, {"stick_increment": dist.Normal(0.0, scale[:, None, None])})


def heavy_tailed(site):
    def student_t(spec, observations):
        prior = dist.StudentT(4.0, 0.0, dt.priors.built_in(spec, site).scale)
        return dt.generative_model(spec, observations, {site: prior})

    return student_t


PRIORS = {
    "built in": None,
    "CSMFs, pooled": pooled_csmfs,
    "class weights, a scale for each node": scaled_sticks,
    "class weights, Student's t": heavy_tailed("stick_increment"),
    "profiles, horseshoe": horseshoe.horseshoe,
    "profiles, Student's t": heavy_tailed("profile_increment"),
}


def real(name):
    return Path(os.environ["PPL_DOUBLETREE_DATA"], name)


def scores(fit, deaths, domain):
    """On a hidden domain. An interval holds a fraction if it comes within half a death of it."""
    inside = deaths.take(np.asarray(deaths.domains == domain))
    csmf = fit.csmf().query("domain == @domain").set_index("cause")
    assigned = fit.assignments().set_index("id").cause1.reindex(inside.ids)
    found = of_fractions(csmf, pd.Series(inside.causes).value_counts(normalize=True), len(inside))
    return found | {"top1": np.mean(assigned.to_numpy() == np.asarray(inside.causes))}


def of_fractions(csmf, truth, size):
    truth = truth.reindex(csmf.index).fillna(0)
    return {
        "csmf_accuracy": dt.metrics.csmf_accuracy(csmf["mean"], truth),
        "coverage": ((csmf.lower - 0.5 / size <= truth) & (truth <= csmf.upper + 0.5 / size)).mean(),
        "width": (csmf.upper - csmf.lower).mean(),
        "interval_score": dt.metrics.interval_score(csmf.lower, csmf.upper, truth),
    }


def small_problem(name):
    if name == "smooth months":
        return smooth_months.simulate(0), {"n_classes": 1, "pyro_model": smooth_months.smooth_months}
    trees = {"domain_tree": dt.Tree.star(["A", "B", "target"]), "cause_tree": dt.Tree.star("abc")}
    n_classes = 1 + name.startswith(("class", "built in"))
    data = dt.simulate(0, **trees, n_classes=n_classes, n_deaths=200, symptoms=8, csmf_prior=4)
    return data.deaths.hide("target"), {"n_classes": n_classes, "pyro_model": PRIORS[name]}


def by_nuts(quick, name):
    deaths, options = small_problem(name)
    length = {"warmup": 3, "draws": 5, "max_tree_depth": 1} if quick else {"warmup": 150, "max_tree_depth": 5}
    return dt.DoubleTree(preset="paper", **options).fit(deaths, method="nuts", chains=1, **length)


def against_nuts(name, exact):
    deaths, options = small_problem(name)
    for method in ("cavi", "ep"):
        fit = dt.DoubleTree(preset="paper", **options).fit(deaths, method=method)
        ours, theirs = (each.csmf() for each in (fit, exact))
        ratio = (ours.sd / theirs.sd)[ours.domain.isin(fit.targets)]
        row = {"prior": name, "method": method, "largest_gap": (ours["mean"] - theirs["mean"]).abs().max()}
        row |= {"lowest_sd_ratio": ratio.min(), "highest_sd_ratio": ratio.max(), "nuts_ess": exact.diagnostics["ess"]}
        if names := fit.diagnostics.get("new_sites"):
            ours, theirs = (_on_the_line(each, names) for each in (fit.groups["new_sites"], exact.groups["posterior"]))
            ratio = ours.std(0) / theirs.std(0)
            row["site_gap_in_sds"] = np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max()
            row |= {"lowest_site_sd_ratio": ratio.min(), "median_site_sd_ratio": np.median(ratio)}
        yield row


def _on_the_line(draws, names):
    """A row for each draw, with the logs of the sites that are positive."""
    columns = [draws[name].values.reshape(draws.sizes["draw"], -1) for name in names]
    return np.hstack([np.log(values) if (values > 0).all() else values for values in columns])


def costs(quick, preset, method):
    """In CPU time, after a small fit has loaded Pyro."""
    deaths, *trees = phmrc(quick)
    smooth_months.MODEL.fit(smooth_months.simulate(0, 10), max_sweeps=3)
    rows = []
    for name, function in PRIORS.items():
        began = time.process_time()
        fit = dt.DoubleTree(*trees, preset=preset, pyro_model=function).fit(
            deaths.hide(deaths.domains.categories[0]), method=method, max_sweeps=5 if quick else None
        )
        rows.append({"prior": name, "seconds": time.process_time() - began, "converged": fit.diagnostics["converged"]})
    table = pd.DataFrame(rows).assign(preset=preset, method=method)
    return table.assign(ratio=table.seconds / table.seconds[0])


def horseshoe_on_phmrc(quick, site, labels):
    deaths, *trees = phmrc(quick)
    if labels:
        sources = np.flatnonzero(deaths.domains != site)
        kept = np.random.default_rng(0).permutation(sources)[:labels]
        deaths = deaths.take(np.sort([*kept, *np.flatnonzero(deaths.domains == site)]))
    rows = []
    for name, function in (("built in", None), ("horseshoe", horseshoe.horseshoe)):
        fit = dt.DoubleTree(*trees, 1, preset="two-stage", pyro_model=function).fit(deaths.hide(site))
        rows.append({"labels": labels or "all", "site": site, "prior": name} | scores(fit, deaths, site))
    draws = fit.groups["new_sites"]
    return rows, (draws.overall_scale * draws.local_scale).median(["chain", "draw"]).to_pandas()


def months_of_covid(quick, seed):
    """A sample of each month's tests, with labels in every other month. The truth is the whole month's share."""
    deaths = dt.read_deaths(real("covid-months") / "deaths.csv")
    months, order = sorted(deaths.domains.categories), np.random.default_rng(seed).permutation(len(deaths))
    rows = [order[np.asarray(deaths.domains)[order] == month][:MONTHLY_DEATHS] for month in months]
    sample, truth = deaths.take(np.concatenate(rows)), pd.crosstab(deaths.domains, deaths.causes, normalize="index")
    tables = []
    for name, function in (("built in", None), ("smooth months", smooth_months.smooth_months)):
        model = dt.DoubleTree(dt.Tree.star(months), n_classes=1, preset="two-stage", pyro_model=function)
        table = model.fit(sample.hide(np.isin(sample.domains, months[1::2]))).csmf().query("cause == 'positive'")
        hidden, shares = table.domain.isin(months[1::2]), truth.positive[table.domain].to_numpy()
        tables.append(table.assign(prior=name, seed=seed, hidden=hidden, truth=shares))
    return pd.concat(tables)


def ages_on_phmrc(quick, site):
    deaths, *trees = phmrc(quick)
    whole = dt.read_deaths(real("phmrc") / "deaths.csv").to_frame()
    years = whole.id.map(pd.read_csv(real("phmrc") / "narratives.csv", dtype={"id": str}).set_index("id").age)
    whole["age"] = pd.cut(years, AGE_BANDS[0]).cat.rename_categories(AGE_BANDS[1])
    whole = whole[whole.age.notna() & whole.domain.isin(deaths.domains.categories)].iloc[:: 12 if quick else 1]
    deaths, rows = dt.Deaths.from_frame(whole.astype({"age": int}), covariates=["age"]), []
    for name, function in (("built in", None), ("by age", csmf_by_age.csmf_by_age)):
        fit = dt.DoubleTree(*trees, 1, preset="two-stage", strata=["age"], pyro_model=function).fit(deaths.hide(site))
        csmf = fit.csmf(by_stratum=True).query("domain == @site").set_index(["stratum", "cause"])
        bands = [
            of_fractions(csmf.loc[f"age={age}"], band.cause.value_counts(normalize=True), len(band))
            for age, band in whole[whole.domain == site].groupby("age", observed=True)
        ]
        within = pd.DataFrame(bands).mean().add_prefix("band_").to_dict()
        rows.append({"site": site, "prior": name} | scores(fit, deaths, site) | within)
    trend = fit.groups["new_sites"].trend
    return rows, (trend - trend.mean("cause")).quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_pandas()


def classes_of_children(quick, method):
    """With the first site hidden."""
    deaths, rows = dt.read_deaths(real("phmrc-child") / "deaths.csv"), []
    site, length = deaths.domains.categories[0], {"warmup": 3, "draws": 4} if quick else {"warmup": 300, "draws": 300}
    settings = {"chains": 2, "thin": 2, **length} if method == "gibbs" else {}
    for name, function in (("Poisson", None), ("Pitman-Yor", pitman_yor.pitman_yor)):
        model = dt.DoubleTree(n_classes="sparse", preset="two-stage", pyro_model=function)
        fit = model.fit(deaths.hide(site), method=method, restarts=2, **settings)
        learned = fit.new_sites().set_index("site")["mean"].to_dict() if function else {}
        counts = fit.class_counts().sum().add_prefix("causes_with_").to_dict()
        about = {"fit": f"{name}, by {method}", "converged": float(fit.diagnostics["converged"])}
        rows.append(about | scores(fit, deaths, site) | counts | learned)
    return rows


def grades_by_site(quick, name):
    """Each site alone and without labels, under a table of the other sites' shares of yes, rounded to grades."""
    deaths, rows = dt.read_deaths(real(TABLE_DATA[name]) / "deaths.csv"), []
    frame = deaths.to_frame()
    for site in deaths.domains.categories[: 1 if quick else None]:
        shares = frame[frame.domain != site].groupby("cause", observed=True)[list(deaths.symptoms)].mean()
        model = dt.DoubleTree(profile_prior=physicians.graded(shares.astype(float)))
        alone = deaths.take(np.asarray(deaths.domains == site)).hide(site)
        fit, labelled = model.fit(alone), dt.DoubleTree(n_classes=1, preset="two-stage").fit(deaths.hide(site))
        fits = {"grades, by EP": model.fit(alone, method="ep"), "grades": fit, "other sites' labels": labelled}
        equal = fit.csmf().query("domain == @site").set_index("cause").assign(mean=1 / len(fit.layout.causes))
        truth = frame.cause[frame.domain == site].value_counts(normalize=True)
        about = {"data": name, "site": site}
        rows += [about | {"fit": label} | scores(each, deaths, site) for label, each in fits.items()]
        rows[-2]["misfit"] = fit.diagnostics["table_misfit"][site] ** 0.5
        rows.append(about | {"fit": "equal shares", "csmf_accuracy": of_fractions(equal, truth, 1)["csmf_accuracy"]})
    return rows


def means(rows, *keys):
    return pd.DataFrame(rows).groupby(list(keys), sort=False).mean(numeric_only=True).reset_index()


def show_horseshoe(study, runs):
    rows = [row for found, _ in runs for row in found]
    study.save("gallery_horseshoe", means(rows, "labels", "prior"))
    scales = runs[0][1]
    figure, axes = panels(1, 1, (10, 6))
    image = axes[0, 0].imshow(scales, aspect="auto", cmap="Blues", norm=LogNorm(), interpolation="nearest")
    axes[0, 0].set_yticks(range(len(scales)), scales.index, fontsize=7)
    axes[0, 0].set_xlabel("Symptom, in order of name")
    figure.colorbar(image, label="Prior sd of the change in the logit on the edge above the node")
    study.save_figure("gallery_horseshoe", figure)


def show_months(study, table):
    table = table.assign(error=(table["mean"] - table.truth).abs(), width=table.upper - table.lower)
    table["coverage"] = (table.lower <= table.truth) & (table.truth <= table.upper)
    study.save("gallery_months", means(table[["hidden", "prior", "error", "coverage", "width"]], "hidden", "prior"))
    figure, axes = panels(1, 1, (8, 4))
    axis, first = axes[0, 0], table.query("seed == 0")
    for number, (name, rows) in enumerate(first.groupby("prior")):
        bars = (rows["mean"] - rows.lower, rows.upper - rows["mean"])
        places = np.arange(len(rows)) + 0.2 * number - 0.1
        axis.errorbar(places, rows["mean"], bars, fmt="os"[number], color=COLOURS[number], label=name)
    axis.plot(rows.truth.to_numpy(), "k_-", lw=0.8, label="all 3,000 tests")
    axis.set_xticks(range(len(rows)), rows.domain + np.where(rows.hidden, "\nno labels", ""))
    axis.set_ylabel("Share of tests that are positive")
    axis.legend(frameon=False)
    study.save_figure("gallery_months", figure)


def show_ages(study, runs):
    study.save("gallery_age", means([row for found, _ in runs for row in found], "prior"))
    lower, middle, upper = (row for _, row in runs[0][1].sort_values(0.5, axis=1).iterrows())
    figure, axes = panels(1, 1, (7, 6.5))
    axes[0, 0].errorbar(middle, middle.index, xerr=(middle - lower, upper - middle), fmt="o", ms=4, color=COLOURS[0])
    axes[0, 0].axvline(0, color="0.7", lw=0.8)
    axes[0, 0].set_xlabel("Change in log share a decade, against the average cause")
    study.save_figure("gallery_age", figure)


def show_classes(study, rows):
    study.save("gallery_classes", table := means(rows, "fit"))
    figure, axes = panels(1, 1, (6, 3.5))
    counts = table.set_index("fit").filter(like="causes_with_").rename(columns=lambda name: name[-1])
    counts.T.plot.bar(ax=axes[0, 0], color=COLOURS, rot=0, xlabel="Number of classes", ylabel="Expected causes")
    axes[0, 0].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    study.save_figure("gallery_classes", figure)


def show_grades(study, rows):
    study.save("gallery_physicians", means(rows, "data", "fit"))
    table = pd.DataFrame(rows)
    table = table.set_index([table.data.str.removeprefix("PHMRC ") + ": " + table.site, "fit"])
    figure, axes = panels(1, 2, (9, 9), sharey=True)
    for axis, score, label in zip(axes[0], ("csmf_accuracy", "coverage"), ("CSMF accuracy", "Coverage"), strict=True):
        dot_plot(axis, table[score].unstack("fit", sort=False))
        axis.set_xlabel(label)
    axes[0, 1].axvline(0.95, color="0.7", lw=0.8)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    study.save_figure("gallery_physicians", figure)


def main():
    study = Study(__doc__)
    quick, few = study.quick, slice(1 if study.quick else None)
    of_weights = ["built in", "class weights, a scale for each node", "class weights, Student's t"]
    names = ["CSMFs, pooled", "smooth months", *of_weights, "profiles, horseshoe"][few]
    exact = study.map(by_nuts, [(quick, name) for name in names], lasting=True)
    rows = [row for pair in zip(names, exact, strict=True) for row in against_nuts(*pair)]
    study.save("gallery_nuts", pd.DataFrame(rows))
    if "PPL_DOUBLETREE_DATA" not in os.environ:
        return print("The rest needs PPL_DOUBLETREE_DATA: the folder of the real data sets in docs/robust.md.")
    sites = list(phmrc(quick)[0].domains.categories[few])
    grades = study.map(grades_by_site, [(quick, name) for name in list(TABLE_DATA)[slice(2, 3) if quick else few]])
    show_grades(study, [row for rows in grades for row in rows])
    show_months(study, pd.concat(study.map(months_of_covid, [(quick, seed) for seed in range(10)[few]])))
    tasks = [(quick, site, labels) for labels in (None, FEW_LABELS) for site in sites]
    show_horseshoe(study, study.map(horseshoe_on_phmrc, tasks[few]))
    show_ages(study, study.map(ages_on_phmrc, [(quick, site) for site in sites]))
    by_method = study.map(classes_of_children, [(quick, method) for method in ("cavi", "gibbs")[few]])
    show_classes(study, [row for rows in by_method for row in rows])
    ways = [("two-stage", "cavi"), ("paper", "cavi"), ("two-stage", "ep")][few]
    study.save("gallery_costs", pd.concat(study.map(costs, [(quick, *way) for way in ways])))


if __name__ == "__main__":
    main()
