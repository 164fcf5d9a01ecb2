"""A researcher's own kind of observation: log p(extra data | cause, class), with its own parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int8
from torch import Tensor
from torch.distributions import biject_to

from ppl_doubletree.errors import InputError

_AXES = ("cause", "class", "symptom")


class TermData(NamedTuple):
    """What a term sees of some deaths. An answer is +1 (yes), -1 (no) or 0 (missing), and a missing number is NaN."""

    answers: Int8[Tensor, "death symptom"]
    columns: dict[str, Float[Tensor, "death"]]


class Likelihood:
    """A further kind of observation. Subclass this, and give an instance to `DoubleTree(likelihoods=[...])`.

    Attributes:
        columns (Sequence[str]): The numeric columns that it reads, from those kept by `read_deaths(covariates=...)`.

    Examples:
        >>> import pyro.distributions as dist
        >>> class Silences(dt.Likelihood):
        ...     '''The number of unanswered questions is Poisson, with a rate for each cause.'''
        ...
        ...     def priors(self, one):
        ...         return {"rate": ("cause", dist.Gamma(one, one))}
        ...
        ...     def log_prob(self, values, data):
        ...         count = (data.answers == 0).sum(1, keepdim=True)
        ...         return dist.Poisson(values["rate"]).log_prob(count)[:, :, None]
        ...
        ...     def update(self, data, weight):
        ...         count, by_cause = (data.answers == 0).sum(1, keepdim=True), weight.sum(2)
        ...         return {"rate": (1 + (count * by_cause).sum(0)) / (1 + by_cause.sum(0))}
        >>> dt.DoubleTree(n_classes=1, likelihoods=[Silences()]).fit(deaths, **quickly).effects().rate_mean.dims
        ('cause',)
    """

    columns: Sequence[str] = ()

    def priors(self, one: Float[Tensor, ""]) -> Mapping[str, tuple[str, Any]]:
        """The term's parameters.

        Args:
            one: The number 1, on the fit's device and in its precision.

        Returns:
            By name, each parameter's axes and the Pyro distribution of each of its entries. The axes are some of "cause
            class symptom", in that order.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method priors(self, one).")

    def log_prob(self, values: Mapping[str, Tensor], data: TermData) -> Float[Tensor, "death #cause #klass"]:
        """Each death's log-likelihood under each cause and class.

        Args:
            values: The parameters, by name.
            data: The deaths' `answers`, as +1 (yes), -1 (no) and 0 (missing), and their `columns`, by name.

        Returns:
            A tensor by death, cause and class. The last two axes may have length 1.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method log_prob(self, values, data).")

    def update(self, data: TermData, weight: Float[Tensor, "death cause klass"]) -> Mapping[str, Tensor] | None:
        """A closed form for CAVI's step. Without one, CAVI takes gradient steps.

        Args:
            data: The deaths, as in `log_prob`.
            weight: Each death's probability of each cause and class.

        Returns:
            The values that maximise the sum of `weight` times `log_prob`, plus their log prior density on the
            unconstrained scale; or None.
        """
        return None

    @property
    def name(self) -> str:
        """How a saved fit and its report name the term."""
        return f"{type(self).__name__}({', '.join(self.columns)})"


class BoundLikelihood(NamedTuple):
    """A term in one model. Its columns start at `first` in `Observations.covariates`, and `values` are CAVI's."""

    term: Likelihood
    first: int
    axes: dict[str, tuple[str, ...]]
    priors: dict[str, Any]
    one: Tensor
    values: Mapping[str, Tensor] | None = None

    @classmethod
    def of(cls, term: Likelihood, first: int, sizes: Mapping[str, int], one: Tensor) -> BoundLikelihood:
        axes, priors = {}, {}
        for name, (named, prior) in term.priors(one).items():
            listed = axes[name] = tuple(named.split())
            if listed != tuple(axis for axis in _AXES if axis in listed) or (
                "class" in listed and "cause" not in listed
            ):
                raise InputError(
                    f'{term.name}: the axes of {name!r} cannot be {named!r}. Give some of "cause class symptom", in '
                    'that order, and "class" only with "cause".'
                )
            if not hasattr(prior, "to_event") or prior.event_shape or prior.support.is_discrete:
                raise InputError(f"{term.name}: the prior of {name!r} must be a Pyro distribution of one real number.")
            import pyro

            with pyro.validation_enabled(False):  # a check of values would keep NUTS's gradient from being recorded
                priors[name] = prior.expand([sizes[axis] for axis in listed]).to_event(len(listed))
        if not axes:
            raise InputError(f"{term.name} has no parameter. Its method priors must name at least one.")
        return cls(term, first, axes, priors, one)

    def first_values(self) -> dict[str, Tensor]:
        """The priors' means, or where there is none, the middle of the support."""
        values = {}
        for name, prior in self.priors.items():
            values[name] = biject_to(prior.support)(self.one.new_zeros(prior.event_shape))
            with suppress(NotImplementedError):
                values[name] = torch.where(prior.mean.isfinite(), prior.mean, values[name])
        return values

    def data(self, answers: Int8[Tensor, "*death symptom"], covariates: Float[Tensor, "*death column"]) -> TermData:
        columns = {name: covariates[..., self.first + n].flatten() for n, name in enumerate(self.term.columns)}
        return TermData(answers.flatten(0, -2), columns)

    def scores(
        self, values: Mapping[str, Tensor], deaths: Any, n_causes: int, n_classes: int
    ) -> Float[Tensor, "*death cause klass"]:
        """`deaths` is anything with the fields of `Observations`."""
        data = self.data(deaths.answers, deaths.covariates)
        table = self.term.log_prob({name: values[name] for name in self.axes}, data)
        shape = (len(data.answers), n_causes, n_classes)
        if (
            not torch.is_tensor(table)
            or table.dim() != 3
            or any(n not in (1, m) for n, m in zip(table.shape, shape, strict=True))
        ):
            found = tuple(table.shape) if torch.is_tensor(table) else table
            raise InputError(
                f"{self.term.name}: log_prob must have the axes (death, cause, class), {shape}, not {found}."
            )
        return table.expand(shape).unflatten(0, deaths.answers.shape[:-1])


def check_likelihoods(given: Any) -> tuple[Likelihood, ...]:
    terms = (given,) if isinstance(given, Likelihood) else given or ()
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Likelihood) for term in terms):
        raise InputError(f"likelihoods must be a list of instances of subclasses of Likelihood, not {given!r}.")
    return tuple(terms)
