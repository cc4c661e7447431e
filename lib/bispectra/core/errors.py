"""The errors and the warning that the library raises on purpose."""

import re

_OPTION = re.compile(r"`([^`|]*)\|(--[^`]*)`")


class _Message(Exception):
    """A message in which an option is written `argument|--flag`, backticks included.

    Its text names the argument, for Python, and `command_line` is the same text with the flag.
    """

    def __init__(self, message: object = "", *more: object) -> None:
        super().__init__(_OPTION.sub(r"`\1`", str(message)), *more)
        self.marked = str(message)
        """The message as written, to build another on."""

    @property
    def command_line(self) -> str:
        """The message as a command prints it, with each option as its flag."""
        return _OPTION.sub(r"\2", self.marked)


class BispectraError(_Message):
    """Base class. The message names the cause and the remedy."""


class InputError(BispectraError, ValueError):
    """An argument or a file is wrong, or could mean two things."""


class ConvergenceError(BispectraError, RuntimeError):
    """An iteration stopped short of its tolerance."""


class WorkerError(BispectraError, RuntimeError):
    """A parallel worker died."""


class BispectraWarning(_Message, UserWarning):
    """The result stands, but deserves a second look."""
