"""The result of every method: labelled tables, with no tensor in sight."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product, repeat
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_doubletree.data.items import column_names, item_probabilities
from ppl_doubletree.data.layout import WHOLE_DOMAIN, Layout
from ppl_doubletree.errors import InputError
from ppl_doubletree.options import Options
from ppl_doubletree.results.distances import distance_tables
from ppl_doubletree.results.intervals import beta_interval, tail_probabilities
from ppl_doubletree.settings import Settings

_FEWEST_IN_A_CLASS = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """What a fit has found and saves. It holds no raw answers.

    `tables` has every summary, and the methods below are views of it. `groups` has what a method keeps beyond them:
    the variational parameters ("state"), or draws ("posterior"). `notes` say how the input was read.
    `likelihoods` are the researcher's own terms, which are code, and so are not saved.
    """

    tables: xr.Dataset
    layout: Layout
    options: Options
    settings: Settings
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    likelihoods: tuple[Any, ...] = ()

    @property
    def targets(self) -> list[str]:
        """The domains that have unlabelled deaths."""
        return [name for name, n in zip(self.layout.domains, self.tables.unlabelled_count.values, strict=True) if n]

    def csmf(
        self, level: float = 0.95, *, raw: bool = False, by_stratum: bool = False, rolled_up: bool = False
    ) -> pd.DataFrame:
        """Each domain's cause-specific mortality fractions (pi), with credible intervals.

        Args:
            level: The probability that an interval holds.
            raw: Give mean-field's own intervals, which are too narrow.
            by_stratum: Give each stratum's, with the columns `stratum` and `n_deaths`. A stratum with no death in a
                domain has NaN there, unless a changed model lets it borrow from the others.
            rolled_up: Sum the causes under each node of the cause tree that is neither its root nor a leaf, and keep
                the causes that hang from the root itself.

        Returns:
            The columns `domain, cause, mean, sd, lower, upper`.

        Examples:
            >>> groups = fit.csmf(0.9, rolled_up=True).query("domain == @target")
            >>> list(groups.cause), round(float(groups["mean"].sum()), 6)
            (['Infectious', 'Injury', 'Non-communicable'], 1.0)
        """
        if by_stratum and not self.layout.strata:
            raise InputError("This fit has no strata. Fit with --stratum COLUMN or strata=[...].")
        names, members = self._cause_groups() if rolled_up else (self.layout.causes, np.eye(len(self.layout.causes)))
        strata = self.layout.strata if by_stratum else (WHOLE_DOMAIN,)
        rows = slice(-len(strata), None) if by_stratum else slice(1)
        mean = self.tables.csmf_mean.values[:, rows] @ members
        covariance = self.tables["csmf_raw_covariance" if raw else "csmf_covariance"].values[:, rows]
        if rolled_up:  # a domain at a time, since the product is as large as the covariances
            variance = np.stack([((matrices @ members) * members).sum(-2) for matrices in covariance]).clip(0)
        else:
            variance = np.diagonal(covariance, axis1=-2, axis2=-1).astype(float).clip(0)
        if "posterior" in self.groups:
            draws = self.groups["posterior"].csmf.values[:, :, :, rows] @ members
            lower, upper = np.quantile(draws, tail_probabilities(level), axis=(0, 1))
        else:
            lower, upper = beta_interval(mean, variance, level)
        index = pd.MultiIndex.from_product([self.layout.domains, strata, names], names=["domain", "stratum", "cause"])
        columns = {"mean": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index).reset_index()
        if not by_stratum:
            return table.drop(columns="stratum")
        counts = self.tables.stratum_count.values[:, rows] if "stratum_count" in self.tables else np.nan
        table["n_deaths"] = np.broadcast_to(np.asarray(counts)[..., None], mean.shape).ravel()
        if not self.options.pyro_model:
            table.loc[table.n_deaths == 0, list(columns)] = np.nan
        return table

    def probabilities(self) -> pd.DataFrame:
        """Each unlabelled death's probability of each cause (e_ic).

        Returns:
            A row for each, indexed by id and in input order, and a column for each cause.

        Examples:
            >>> fit.probabilities().shape
            (60, 8)
        """
        index = pd.Index(self.tables.death.values, name="id")
        return pd.DataFrame(self.tables.probability.values, index=index, columns=list(self.layout.causes))

    def assignments(self) -> pd.DataFrame:
        """Each unlabelled death's three likeliest causes.

        Returns:
            A row for each, which ends with the number of questions that it answered.

        Examples:
            >>> list(fit.assignments())
            ['id', 'domain', 'cause1', 'prob1', 'cause2', 'prob2', 'cause3', 'prob3', 'n_answers']
        """
        probability = self.tables.probability.values
        table = {"id": self.tables.death.values, "domain": _pick(self.layout.domains, self.tables.death_domain.values)}
        ranked = np.argsort(-probability, axis=1, kind="stable")
        for rank in range(3):
            exists = rank < probability.shape[1]
            table[f"cause{rank + 1}"] = _pick(self.layout.causes, ranked[:, rank]) if exists else None
            table[f"prob{rank + 1}"] = probability[np.arange(len(ranked)), ranked[:, rank]] if exists else np.nan
        table["n_answers"] = self.tables.answer_count.values if "answer_count" in self.tables else np.nan
        return pd.DataFrame(table)

    def profiles(self) -> xr.DataArray:
        """The probability of a yes (theta) to each symptom, in each class of each cause.

        A question with levels has the probability of each level, as "place = home", and a multiple choice that of each
        choice, as "signs: rash".

        Returns:
            An array by cause, class and symptom. It is NaN for a class that the cause lacks, and for one that no death
            uses, unless its cause has no death at all.

        Examples:
            >>> fever = fit.profiles().sel(symptom="fever").mean("class")
            >>> bool(fever.sel(cause="Malaria") > fever.sel(cause="Fall"))
            True
        """
        profiles = item_probabilities(
            self._in_file_order(self._real_classes(self.tables.profile)), self.layout.questions
        )
        if "class_deaths" not in self.tables:
            return profiles
        deaths = self.tables.class_deaths
        return profiles.where(
            (deaths >= _FEWEST_IN_A_CLASS) | (deaths == deaths.max("class")) | (deaths.sum("class") < 1)
        )

    def class_weights(self) -> xr.DataArray:
        """How the deaths of each cause divide among its classes (lambda), in each domain.

        Returns:
            An array by cause, domain and class, with NaN for a class that the cause lacks.

        Examples:
            >>> round(float(fit.class_weights().sel(cause="Stroke", domain=target).sum()), 6)
            1.0
        """
        return self._real_classes(self.tables.class_weight)

    def class_counts(self) -> pd.DataFrame:
        """The probability of each number of classes, which is certain unless `n_classes` was "sparse".

        Only Gibbs and NUTS give the posterior's. CAVI's and EP's lean towards too few classes.

        Returns:
            A row for each cause, and a column for each number.

        Examples:
            >>> fit.class_counts().loc["Stroke"].to_dict()
            {1: 0.0, 2: 1.0}
        """
        return self.tables.class_count_probability.to_pandas().rename_axis(columns="n_classes")

    def slab_probabilities(self) -> pd.DataFrame:
        """The probability (p_cu) that a cause's class weights change on the edge above each domain node.

        Returns:
            A row for each cause, and a column for each node of the domain tree.

        Examples:
            >>> fit.slab_probabilities().shape
            (8, 10)
        """
        return self.tables.slab_probability.to_pandas().rename_axis(columns="node")

    def domain_groups(self) -> pd.DataFrame:
        """Which domains share their class weights, at the posterior median.

        Returns:
            A row for each cause, with a number for each domain. Equal numbers share.

        Examples:
            >>> fit.domain_groups().shape
            (8, 6)
        """
        tree, switched_on = self.layout.domain_tree, self.tables.slab_probability.values > 0.5
        lowest = np.zeros(switched_on.shape, dtype=int)
        for node, parent in enumerate(tree.parents[1:], start=1):
            lowest[:, node] = np.where(switched_on[:, node], node, lowest[:, parent])
        return pd.DataFrame(
            [pd.factorize(row)[0] + 1 for row in np.delete(lowest, tree.parents[1:], axis=1)],
            index=pd.Index(self.layout.causes, name="cause"),
            columns=pd.Index(self.layout.domains, name="domain"),
        )

    def dissimilarity(self) -> pd.DataFrame:
        """How far each target domain is from each other domain, for each cause.

        It is the distance along the domain tree, with edges p_cu * w_u. With no unlabelled death, every domain counts
        as a target.

        Returns:
            A row for each target, other domain and cause.

        Examples:
            >>> len(fit.dissimilarity())
            40
        """
        return next(distance_tables(self.layout, self.tables.slab_probability.values, self.targets))

    def effects(self) -> xr.Dataset:
        """The effects on the logits, and the parameters of any likelihood terms.

        Returns:
            The mean and the standard deviation of each, as `NAME_mean` and `NAME_sd`.

        Examples:
            >>> offsets = dt.DoubleTree(preset="two-stage", n_classes=1, reporting_offsets=True).fit(deaths, **quickly)
            >>> offsets.effects().reporting_offset_mean.dims
            ('domain', 'symptom')
        """
        kinds = {str(name)[:-3] for name in self.tables if str(name).endswith("_sd")} - {"profile_logit", "stick_logit"}
        effects = self._in_file_order(
            self.tables[[name for name in self.tables if str(name).rpartition("_")[0] in kinds]]
        )
        if "symptom" not in effects.dims:
            return effects
        shown = {name: name for name in self.layout.symptoms} | column_names(self.layout.questions)
        if "slot" in effects.dims:
            named, slots = dict(zip(self.layout.symptoms, self.layout.parents, strict=True)), effects.sizes["slot"]
            parents = [[*map(shown.get, named[name]), *[""] * slots][:slots] for name in effects.symptom.values]
            effects = effects.assign_coords(parent=(("symptom", "slot"), parents))
        return effects.assign_coords(symptom=[shown[name] for name in effects.symptom.values])

    def new_sites(self, level: float = 0.95) -> pd.DataFrame:
        """The sites that a changed model or a likelihood term adds, summarised from their draws.

        Args:
            level: The probability that an interval holds.

        Returns:
            A row for each entry of each site. `entry` names a place on the site's axes, and is empty for a single
            number.

        Examples:
            >>> list(fit.new_sites())
            ['site', 'entry', 'mean', 'sd', 'lower', 'upper']
        """
        tails = tail_probabilities(level)
        rows: list[tuple] = []
        for name in self.diagnostics.get("new_sites", ()):
            group = self.groups["new_sites" if name in self.groups.get("new_sites", ()) else "posterior"]
            draws = group[name].transpose("chain", "draw", ...)
            entries = [
                ", ".join(map(str, place)) for place in product(*(draws[axis].values for axis in draws.dims[2:]))
            ]
            values = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1).astype(float)
            rows += zip(repeat(name), entries, values.mean(0), values.std(0), *np.quantile(values, tails, axis=0))
        return pd.DataFrame(rows, columns=["site", "entry", "mean", "sd", "lower", "upper"])

    def elbo(self) -> pd.Series:
        """The evidence lower bound (ELBO) as the fit went on.

        Returns:
            Its value at each sweep or step. Under the cut, stage 2 starts at `diagnostics["stage_sweeps"][0]`.

        Examples:
            >>> len(fit.elbo()) == sum(fit.diagnostics["stage_sweeps"])
            True
        """
        return pd.Series(self.tables.elbo.values, name="elbo").rename_axis("sweep")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FitRecord):
            return NotImplemented
        plain = ("layout", "options", "settings", "diagnostics", "warnings", "notes")
        return (
            all(getattr(self, name) == getattr(other, name) for name in plain)
            and self.tables.equals(other.tables)
            and self.groups.keys() == other.groups.keys()
            and all(group.equals(other.groups[name]) for name, group in self.groups.items())
        )

    def _in_file_order(self, values: Any) -> Any:
        """`tables` keeps the symptoms sorted by name, as `layout` has them."""
        if "symptom_position" not in self.tables or "symptom" not in values.dims:
            return values
        return values.isel(symptom=self.tables.symptom_position.values.argsort())

    def _real_classes(self, values: xr.DataArray) -> xr.DataArray:
        return values.where(values["class"] <= self.tables.class_count)

    def _cause_groups(self) -> tuple[tuple[str, ...], np.ndarray]:
        tree = self.layout.cause_tree
        kept = [u for u, name in enumerate(tree.nodes) if u and (tree.depths[u] == 1 or name not in tree.leaves)]
        return tuple(tree.nodes[u] for u in kept), tree.ancestry[:, kept].astype(float)


def _pick(names: tuple[str, ...], codes: np.ndarray) -> np.ndarray:
    return np.array(names, dtype=object)[codes]
