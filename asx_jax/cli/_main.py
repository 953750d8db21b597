"""Running one command, and turning what goes wrong into a line of text and an exit status."""

import atexit
import contextlib
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

from asx_jax.cli._parser import make_parser

_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `asx-jax` with those arguments, or the process's own, and return its exit status."""
    parser = make_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    if argv is None:
        atexit.register(gc.freeze)  # the system frees the memory sooner than Python would
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that a terminal cannot show
    try:
        with _seldom_collecting(), _notes_on_stderr(), _cache(args):
            _run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would fail again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt as interrupt:
        print("asx-jax: interrupted", *interrupt.args, sep="; ", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if not _is_expected(error):
            raise
        print(f"asx-jax: error: {_explain(error)}", file=sys.stderr)
        return _FAILED
    return 0


def _run(args: Namespace) -> None:
    """Import the command's module, and with it JAX and NumPy, and run it."""
    is_pose = args.command in ("lift", "fit-prior") or getattr(args, "subject", None) == "pose"
    package = "asx_jax.cli._pose" if is_pose else "asx_jax.cli"
    importlib.import_module(f"{package}._{args.command.replace('-', '_')}").run(args)


def _cache(args: Namespace) -> contextlib.AbstractContextManager[None]:
    if args.no_cache or os.environ.get("ASX_JAX_NO_CACHE", "") not in ("", "0"):
        return contextlib.nullcontext()
    from asx_jax.cli._cache import cached_compilation  # which imports JAX

    return cached_compilation()


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing and tracing make many lasting objects, which the collector searches in vain."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _is_expected(error: Exception) -> bool:
    is_device_full = isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
    return is_device_full or isinstance(error, ValueError | OSError | MemoryError | ImportError)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"


@contextlib.contextmanager
def _notes_on_stderr() -> Iterator[None]:
    """Print the package's log records, and any warnings, as notes."""
    logger, handler = logging.getLogger("asx_jax"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("asx-jax: note: %(message)s"))
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: logger.warning(message)  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)
