"""The command line: parse, call the library, print. JAX loads only once a command needs it."""

import signal
import sys
import warnings
from typing import Any, NoReturn

from jmix.cli.commands import app
from jmix.errors import InputError


def _stop(number: int, frame: Any) -> NoReturn:
    # A second signal ends the process at once. The result survives that too.
    signal.signal(number, signal.SIG_DFL)
    print("\nStopping. Run the same command again to go on from here.", file=sys.stderr)
    raise SystemExit(128 + number)


def main() -> None:
    """Run the command line. Bad input ends in one short message and exit code 2."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *where: f"warning: {message}\n"  # type: ignore[assignment]
    try:
        app(prog_name="jmix")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
