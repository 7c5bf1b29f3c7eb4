"""The `hippoflow` command: choose the subcommand, and turn errors into one line and an exit code."""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from hippoflow.cli.execution import join_sbatch_args
from hippoflow.cli.terminal import print_any_name
from hippoflow.errors import HippoflowError, OutputError, UsageError
from hippoflow.pipelines.engine.environment import limit_threads
from hippoflow.version import __version__

COMMANDS = {
    "segment": "segment files outside BIDS",
    "library": "build, fetch or describe an atlas library",
    "evaluate": "compare results with tracings",
    "crossval": "cross-validate workflows on a library",
    "workflows": "list the named workflows",
    "status": "show each scan as done, failed or pending",
    "demo": "make a synthetic dataset and segment it",
}
_INTERRUPTED = 130


class Parser(argparse.ArgumentParser):
    """Wrong usage is one line and exit code 64."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words = join_sbatch_args(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _collect_less_garbage()
        # Else nibabel imports it in every run, which takes 0.2 s. Our DICOM reader undoes this.
        sys.modules.setdefault("pydicom", None)  # type: ignore[arg-type]
    limit_threads()  # now, since NumPy's pool is sized when it is imported
    print_any_name()
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it comments on a read-only home
    warnings = logging.StreamHandler()
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("hippoflow: warning: %(message)s"))
    logging.getLogger("hippoflow").addHandler(warnings)
    try:
        return _dispatch(words)
    except HippoflowError as error:
        return _refuse(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        if error.filename is None:
            raise
        return _refuse(
            OutputError(
                f"{error.filename} cannot be used ({error.strerror}). Check its permissions and "
                "the free space."
            )
        )
    except KeyboardInterrupt:
        print("hippoflow: interrupted. The same command goes on from here.", file=sys.stderr)
        return _INTERRUPTED
    finally:
        logging.getLogger("hippoflow").removeHandler(warnings)


def _collect_less_garbage() -> None:
    """For a process that is ours. Imports make many objects and no garbage, and so does the exit."""
    gc.set_threshold(100_000, 3, 3)
    atexit.register(gc.freeze)


def _refuse(error: HippoflowError) -> int:
    print(f"hippoflow: error: {error}", file=sys.stderr)
    return error.exit_code


def _dispatch(words: list[str]) -> int:
    named = bool(words) and words[0] in COMMANDS
    command = import_module(f"hippoflow.cli.{words[0] if named else 'participant'}")
    others = "\n".join(f"  hippoflow {name:10} {text}" for name, text in COMMANDS.items())
    parser = Parser(
        prog=f"hippoflow {words[0]}" if named else "hippoflow",
        description=command.__doc__,
        epilog=None if named else f"other commands, each with its own --help:\n{others}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hippoflow {__version__}")
    command.add_arguments(parser)
    return command.run(parser.parse_args(words[named:]))
