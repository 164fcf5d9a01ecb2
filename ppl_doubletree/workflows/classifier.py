"""The model as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    check_random_state,
    column_or_1d,
    validate_data,
)

from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.data.matching import leaf_codes
from ppl_doubletree.data.tree import Tree
from ppl_doubletree.errors import InputError
from ppl_doubletree.readers.number_table import deaths_from_numbers
from ppl_doubletree.workflows.arguments import FitSettings, ModelOptions
from ppl_doubletree.workflows.estimator import DoubleTree
from ppl_doubletree.workflows.fit import Fit

_SOURCE, _TARGET = "(training rows)", "(new rows)"  # the domains of rows that are given none


class DoubleTreeClassifier(ClassifierMixin, BaseEstimator):
    """`DoubleTree` as a scikit-learn classifier, which can also estimate the classes' shares of a sample.

    The rows that are predicted together are taken to be one population, whose mix of causes is estimated from them.
    That is how the model adapts to a new site, and it means that a row's probabilities depend on the other rows. So
    predict a whole site at once, or use `keep_csmf`.

    A column of X that holds only 0, 1 and NaN is a symptom, with NaN for a missing answer. Any other column of numbers
    is cut into ordered levels, as `ordinal` is in `read_deaths`.

    Args:
        domain_tree: A tree whose leaves are the values of `domains`. Left out, it is a star.
        cause_tree: A tree whose leaves include the values of y. Left out, it is a star.
        n_classes: The number of latent classes in each cause, as in `DoubleTree`.
        preset: `"robust"`, `"two-stage"` or `"paper"`, as in `DoubleTree`.
        options: Any other keywords of `DoubleTree`.
        settings: Keywords of `DoubleTree.fit`. A method that ends in draws can only predict with `keep_csmf`.
        reading: Keywords of `Deaths.from_frame`. With them, X is a data frame and is read by that function, so that it
            may hold words, narratives, covariates and the domains.
        keep_csmf: Score each row under the mix of causes that was fitted for its domain, whatever the other rows are.
        random_state: The seed of the fit.

    Attributes:
        classes_ (numpy.ndarray): The values of y, in the order of the columns of `predict_proba`. Other leaves of the
            cause tree are never predicted.
        fit_ (Fit): The fit of the training rows.

    Examples:
        >>> X, y, sites = table.drop(columns=["id", "domain", "cause"]), table.cause, table.domain
        >>> new = sites == target
        >>> classifier = dt.DoubleTreeClassifier(preset="two-stage", settings=quickly)
        >>> classifier.fit(X[~new], y[~new], domains=sites[~new]).score(X[new], y[new]) > 0.5
        True
        >>> classifier.predict(X[new]).shape, classifier.predict_proba(X[new]).shape
        ((60,), (60, 8))
        >>> np.allclose(classifier.quantify(X[new]), classifier.as_quantifier().predict(X[new]))
        True
    """

    def __init__(
        self,
        domain_tree: Tree | None = None,
        cause_tree: Tree | None = None,
        n_classes: int | str | Mapping[str, int] | None = None,
        *,
        preset: str | None = None,
        options: ModelOptions | None = None,
        settings: FitSettings | None = None,
        reading: Mapping[str, Any] | None = None,
        keep_csmf: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.domain_tree, self.cause_tree, self.n_classes = domain_tree, cause_tree, n_classes
        self.preset, self.options, self.settings = preset, options, settings
        self.reading, self.keep_csmf, self.random_state = reading, keep_csmf, random_state

    def fit(self, X: ArrayLike, y: ArrayLike, domains: ArrayLike | None = None) -> Self:
        """Learn from labelled deaths.

        Args:
            X: The answers, with a row for each death.
            y: Each death's cause. Every value is taken as a cause, even "unknown".
            domains: Each death's domain, such as its site. Left out, they all have one.

        Returns:
            This classifier.
        """
        if "seed" in (self.settings or {}):
            raise InputError("The classifier's seed is its random_state. Take seed out of settings.")
        y, deaths = validate_data(self, y=y), self._deaths(X, None)
        check_classification_targets(y)
        check_consistent_length(deaths.ids, y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y has only one class, {classes[0]!r}. Give deaths of at least two causes.")
        names = [str(name) for name in classes]
        deaths = _in_domains(replace(deaths, causes=pd.Categorical.from_codes(codes, names)), domains, _SOURCE)
        if self.domain_tree is not None and _SOURCE in deaths.domains.categories:
            raise InputError("There is a domain_tree, so give each row's leaf of it, as in fit(X, y, domains=sites).")
        if self.cause_tree is not None:
            leaf_codes(deaths.causes, self.cause_tree, "cause")  # refuses a group, which could not be predicted
        options: Any = {"keep_labels": names, **(self.options or {})}
        model = DoubleTree(self.domain_tree, self.cause_tree, self.n_classes, preset=self.preset, **options)
        seed: Any = self.random_state
        settings: Any = {"seed": seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)}
        self.fit_ = model.fit(deaths, **settings, **self.settings or {})
        self.classes_ = classes
        return self

    def predict_proba(self, X: ArrayLike, domains: ArrayLike | None = None) -> Float[np.ndarray, "death cause"]:
        """Each death's probability of each cause.

        Args:
            X: The answers, with the columns that were fitted.
            domains: Each death's domain, which may be one that was fitted, another leaf of the domain tree, or new.
                Left out, the rows are one new domain. A new one hangs from the tree's root.

        Returns:
            A row for each death, and a column for each of `classes_`.
        """
        return self._of_classes(self._predicted(X, domains, self.keep_csmf).tables.probability.values)

    def predict(self, X: ArrayLike, domains: ArrayLike | None = None) -> np.ndarray:
        """Each death's likeliest cause.

        Args:
            X: The answers, with the columns that were fitted.
            domains: Each death's domain, as in `predict_proba`.

        Returns:
            One of `classes_` for each row.
        """
        likeliest = self.predict_proba(X, domains).argmax(1)
        return self.classes_[likeliest]

    def quantify(self, X: ArrayLike, domains: ArrayLike | None = None) -> Float[np.ndarray, "cause"]:
        """Estimate the causes' shares of these deaths, which is their CSMF. `keep_csmf` has no bearing on it.

        Args:
            X: The answers, with the columns that were fitted.
            domains: Each death's domain, as in `predict_proba`. Several count by their numbers of rows.

        Returns:
            A fraction for each of `classes_`.
        """
        tables = self._predicted(X, domains, False).tables
        return self._of_classes(tables.unlabelled_count.values @ tables.csmf_mean.values[:, 0])

    def as_quantifier(self) -> Quantifier:
        """This classifier for QuaPy, whose protocols expect the shares from `predict`.

        Returns:
            An estimator whose `predict` is this one's `quantify`. It is fitted if this one is.
        """
        quantifier = Quantifier(self)
        if hasattr(self, "fit_"):
            quantifier.classifier_, quantifier.classes_ = self, self.classes_
        return quantifier

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _deaths(self, X: Any, like: Fit | None) -> Deaths:
        """Rows with no cause or domain yet. `like` is the fit that they are for, if it has been made."""
        if self.reading is None:
            numbers = validate_data(self, X, reset=like is None, dtype=float, ensure_all_finite="allow-nan")
            names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(numbers.shape[1])])
            return deaths_from_numbers(numbers, list(names), None if like is None else like.layout.questions)
        if not isinstance(X, pd.DataFrame):
            raise InputError('With reading, X must be a data frame. In a Pipeline, use set_output(transform="pandas").')
        validate_data(self, X, reset=like is None, skip_check_array=True)
        return Deaths.from_frame(X, like=like, **self.reading)

    def _predicted(self, X: ArrayLike, domains: ArrayLike | None, keep_csmf: bool) -> Fit:
        check_is_fitted(self)
        fit, tree = self.fit_, self.fit_.layout.domain_tree
        is_known = keep_csmf and len(tree.leaves) == 1
        deaths = _in_domains(self._deaths(X, fit), domains, tree.leaves[0] if is_known else _TARGET)
        if keep_csmf and _TARGET in deaths.domains.categories:
            raise InputError("keep_csmf uses a fitted domain's mix of causes. Say which, with domains=.")
        return fit.predict(
            deaths, attach=tree.nodes[0], keep_csmf=keep_csmf, alone=not keep_csmf, device=fit.settings.device
        )

    def _of_classes(self, by_leaf: Float[np.ndarray, "*rows leaf"]) -> Float[np.ndarray, "*rows cause"]:
        names = pd.Categorical([str(name) for name in self.classes_])
        kept = by_leaf[..., leaf_codes(names, self.fit_.layout.cause_tree, "cause")].astype(float)
        return kept / kept.sum(-1, keepdims=True)


class Quantifier(BaseEstimator):
    """A `DoubleTreeClassifier` with the interface of QuaPy's quantifiers, which `as_quantifier` makes.

    Args:
        classifier: The classifier.

    Examples:
        >>> X, y = table.drop(columns=["id", "domain", "cause"]), table.cause
        >>> quantifier = dt.DoubleTreeClassifier(n_classes=1, preset="two-stage", settings=quickly).as_quantifier()
        >>> quantifier.fit(X[60:], y[60:]).predict(X[:60]).shape
        (8,)
    """

    def __init__(self, classifier: DoubleTreeClassifier) -> None:
        self.classifier = classifier

    def fit(self, X: ArrayLike, y: ArrayLike, domains: ArrayLike | None = None) -> Self:
        """Fit a copy of the classifier.

        Args:
            X: The answers, with a row for each death.
            y: Each death's cause.
            domains: Each death's domain.

        Returns:
            This quantifier.
        """
        self.classifier_: DoubleTreeClassifier = clone(self.classifier).fit(X, y, domains)
        self.classes_: np.ndarray = self.classifier_.classes_
        return self

    def predict(self, X: ArrayLike) -> Float[np.ndarray, "cause"]:
        """Estimate the causes' shares of some deaths.

        Args:
            X: The answers, with the columns that were fitted.

        Returns:
            A fraction for each of `classes_`.
        """
        check_is_fitted(self)
        return self.classifier_.quantify(X)

    quantify = predict


def _in_domains(deaths: Deaths, domains: ArrayLike | None, otherwise: str) -> Deaths:
    if domains is None and list(deaths.domains.categories) != ["data"]:  # a frame has brought its own
        return deaths
    given = np.full(len(deaths), otherwise) if domains is None else column_or_1d(np.asarray(domains, dtype=object))
    check_consistent_length(deaths.ids, given)
    if pd.isna(given).any():
        raise InputError(f"Row {pd.isna(given).argmax()} has no domain. Give it one, or leave the row out.")
    return replace(deaths, domains=pd.Categorical([str(name) for name in given]))
