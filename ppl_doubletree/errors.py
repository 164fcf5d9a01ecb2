"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """A file, a value or an option cannot be used. The message says where, and how to mend it.

    Examples:
        >>> try:
        ...     dt.DoubleTree(pooling="partial")
        ... except dt.InputError as error:
        ...     print(error)
        pooling cannot be 'partial'. Choose from: adaptive, complete, none.
    """


class FitWarning(UserWarning):
    """The results need care. The same text is kept in `Fit.warnings`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        ...     hurried = model.fit(deaths, restarts=1, max_sweeps=1)
        >>> len(hurried.warnings) > 0
        True
    """


class ConvergenceWarning(FitWarning):
    """An algorithm stopped before it had converged.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=dt.ConvergenceWarning):
        ...     model.fit(deaths, restarts=1, max_sweeps=1)
        Traceback (most recent call last):
        ppl_doubletree.errors.ConvergenceWarning: ...
    """
