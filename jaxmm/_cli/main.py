"""The entry point: run one command, and turn how it ends into an exit status."""

import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .._core.errors import InputError, ModelWarning, ReductionError
from .arguments import make_parser

# The status that a shell gives a program that SIGPIPE ends. Windows has no such signal.
_CLOSED_PIPE = 141


def _show_warning(
    message: Warning | str, category: type, *_: object, **__: object
) -> None:
    """Print jaxmm's own warnings. Those of other libraries say nothing of the model."""
    if issubclass(category, ModelWarning):
        print(f"jaxmm: warning: {message}", file=sys.stderr)
    elif "compilation cache" in str(message):
        from .runtime import forget_damaged  # This imports JAX, which --help must not.

        forget_damaged(str(message))


def run(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, and return its exit status."""
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.filterwarnings("always", ".*compilation cache entry")
            warnings.showwarning = _show_warning
            importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except (InputError, ReductionError) as error:
        print(f"jaxmm: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("jaxmm: error: Out of memory. Ask for less at a time.", file=sys.stderr)
        return 1
    return 0


def main() -> None:
    """The `jaxmm` command."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    # On some CPUs XLA logs a false error for each program that it loads from the cache
    # (jax-ml/jax#38445). True failures are raised. "1" is the level that JAX sets.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # Importing JAX and tracing make many objects and little garbage.
    gc.set_threshold(1_000_000)
    try:
        try:
            status = run()
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxmm: interrupted", file=sys.stderr, flush=True)
        # A normal exit would wait for compiled work that cannot be cancelled.
        os._exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os._exit(_CLOSED_PIPE)
    gc.freeze()  # The exit then does not search all objects for garbage.
    sys.exit(status)
