"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """A file, a value or an option cannot be used. The message says where, and how to mend it."""


class FitWarning(UserWarning):
    """The results need care. The same text is kept in `Fit.warnings`."""


class ConvergenceWarning(FitWarning):
    """An algorithm stopped before it had converged."""
