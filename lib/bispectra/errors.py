"""The errors and the warning that the library raises on purpose."""


class BispectraError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(BispectraError, ValueError):
    """An argument or a file is wrong, or could mean two things."""


class ConvergenceError(BispectraError, RuntimeError):
    """An iteration stopped short of its tolerance."""


class WorkerError(BispectraError, RuntimeError):
    """A parallel worker died."""


class BispectraWarning(UserWarning):
    """The result stands, but deserves a second look."""
