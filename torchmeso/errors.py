"""The warning and the errors that are torchmeso's own. Any other bad argument is a `ValueError` or a `TypeError`."""

__all__ = ["AccuracyWarning", "DivergenceError", "LimitError", "ModelError"]


class AccuracyWarning(UserWarning):
    """The result is the best within the caps, but is less accurate than was asked for.

    Example:
        >>> import warnings, torch, torchmeso as tm
        >>> law = torch.distributions.Normal(0.0, 1.0)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     result = tm.pushforward(torch.exp, law, kernels=1, tol=0.01)
        >>> caught[0].category.__name__, result.report.converged
        ('AccuracyWarning', False)
    """


class LimitError(ValueError):
    """The request is past one of the library's size limits, and was refused before any work.

    Example:
        >>> import torch, torchmeso as tm
        >>> tm.approximate(torch.distributions.Uniform(0.0, 1.0), kernels=10**7)
        Traceback (most recent call last):
        torchmeso.errors.LimitError: 10,000,000 kernels are over the limit of 1,000,000: pass a smaller `kernels`.
    """


class ModelError(ValueError):
    """A model gave NaN or infinite values for a part of its inputs.

    Example:
        >>> import torch, torchmeso as tm
        >>> tm.pushforward(torch.log, torch.distributions.Normal(0.0, 1.0))
        Traceback (most recent call last):
        torchmeso.errors.ModelError: The model gave NaN or infinite values for about ...% of the probability, ...
    """


class DivergenceError(ModelError):
    """A system blew up.

    Args:
        message: What happened, and the remedy.
        time: The time by which paths were no longer finite, if it is known. It is kept as an attribute.
        share: The probability that those paths carry, if it is known. It is kept as an attribute.

    Example:
        >>> import torch, torchmeso as tm
        >>> growth = tm.Map(lambda t, x: x.exp())
        >>> try:
        ...     tm.propagate(growth, torch.distributions.Uniform(1.0, 2.0), torch.arange(8.0))
        ... except tm.DivergenceError as error:
        ...     print(error.time, round(error.share, 2))
        4.0 1.0
    """

    def __init__(self, message: str, time: float | None = None, share: float | None = None) -> None:
        super().__init__(message)
        self.time = time
        self.share = share
