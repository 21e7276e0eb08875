"""The stlcm command."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from bayes_stlcm.cli.arguments import parser
from bayes_stlcm.errors import FitWarning, InputError, InputWarning


def _show_warning(message: Warning | str, *where: object) -> None:
    print(f"stlcm: Warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 for success, 2 for bad input and 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parser().parse_args(words, Namespace(words=words))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page cannot show φ or k̂
            stream.reconfigure(errors="replace")
    try:
        from bayes_stlcm.cli import commands
        from bayes_stlcm.readers.table import DataWarning

        with warnings.catch_warnings():
            # The printed summaries of the data and of the fit hold these already.
            warnings.simplefilter("ignore", DataWarning)
            warnings.simplefilter("ignore", FitWarning)
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            getattr(commands, arguments.command)(arguments)
    except InputError as error:
        print(f"stlcm: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("stlcm: Out of memory. Use fewer variables, a shorter record or a coarser grid.", file=sys.stderr)
        return 2
    except BrokenPipeError:  # as under | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("stlcm: Interrupted. Files written earlier are whole.", file=sys.stderr)
        return 130
    return 0
