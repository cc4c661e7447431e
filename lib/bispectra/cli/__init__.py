"""The command line: bispectra forecast, estimate and simulate."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from .._version import __version__
from ..errors import BispectraError, BispectraWarning, InputError
from . import estimate, forecast, simulate
from .options import Parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a run that failed and 130 for an interrupt."""
    parser = Parser(prog="bispectra", description="Forecast, estimate and simulate CMB bispectra.")
    parser.add_argument("--version", action="version", version=f"bispectra {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (forecast, estimate, simulate):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop acts like Ctrl-C
    with warnings.catch_warnings():
        warnings.simplefilter("default", BispectraWarning)
        warnings.showwarning = _show_warning
        try:
            options = parser.parse_args(arguments)
            options.run(options)
        except BispectraError as error:
            print(f"bispectra: error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            print(
                "bispectra: error: out of memory: lower nside, lmax or the number of workers.",
                file=sys.stderr,
            )
            return 1
        except KeyboardInterrupt as interrupt:
            print(f"bispectra: interrupted. {interrupt}".rstrip(), file=sys.stderr)
            return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bispectra: warning: {message}", file=sys.stderr)
