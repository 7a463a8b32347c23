"""The warning and the errors that are torchmeso's own. Any other bad argument is a `ValueError` or a `TypeError`."""

__all__ = ["AccuracyWarning", "DivergenceError", "LimitError", "ModelError"]


class AccuracyWarning(UserWarning):
    """The result is the best within the caps, but is less accurate than was asked for."""


class LimitError(ValueError):
    """The request is past one of the library's size limits, and was refused before any work."""


class ModelError(ValueError):
    """A model gave NaN or infinite values for a part of its inputs."""


class DivergenceError(ModelError):
    """A system blew up: by `time`, the paths that carry the probability `share` were no longer finite."""

    def __init__(self, message: str, time: float | None = None, share: float | None = None) -> None:
        super().__init__(message)
        self.time = time
        self.share = share
