"""Telling the caller that a fit may mislead."""

import inspect
import warnings


class FitWarning(UserWarning):
    """A fit ran, but its result may mislead. The message names the cause and the remedy.

    Example:
        >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
        ...     warn("this is not shown")
    """


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("asx_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
