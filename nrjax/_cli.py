"""The command line: `nrjax study NAME`."""

import argparse
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import nrjax as nr
from nrjax._frontdoor.export import write_csv

STUDIES = ("beaumont", "calibration", "employment", "cluster", "poststratification", "volunteers")
FAILED, INTERRUPTED, BROKEN_PIPE = 1, 130, 141  # argparse exits with 2 for a wrong command


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    argv = sys.argv[1:] if argv is None else list(argv)
    options: dict[str, Any] = {}
    try:
        # Only the `study` command needs the studies, which import pandas.
        options = vars(_parser(with_studies="study" in argv).parse_args(argv))
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run_study(**options)
    except KeyboardInterrupt:
        resume = " Run the same command to resume." if options.get("checkpoint") else ""
        print(f"nrjax: interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again as it exits, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (nr.NrjaxError, OSError) as error:
        print(f"nrjax: error: {error}", file=sys.stderr)
        return FAILED
    return 0


def _run_study(study: ModuleType, output: Path | None, no_cache: bool, **options: Any) -> None:
    if not no_cache:
        nr.enable_compilation_cache()
    report = study.run(**{name: value for name, value in options.items() if value is not None})
    try:
        print(report.text, flush=True)
    finally:  # a reader that stops early must not cost the user the file
        if output is not None:
            write_csv(report.table, output)


def _show_warning(message: Warning | str, *origin: Any, **where: Any) -> None:
    print(f"nrjax: warning: {message}", file=sys.stderr)


def _parser(with_studies: bool) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nrjax",
        description=nr.__doc__,
        epilog='Try "nrjax study beaumont". "nrjax study --help" describes the studies.',
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"nrjax {nr.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    command = commands.add_parser(
        "study",
        help=f"run a published study: {', '.join(STUDIES)}",
        description="Run a published simulation study, and print it beside the paper's figures.",
        epilog='"nrjax study NAME --help" lists the options of a study.',
    )
    studies = command.add_subparsers(title="studies", metavar="NAME", required=True)
    for name in STUDIES if with_studies else ():
        study = importlib.import_module(f"nrjax.studies.{name}")
        summary = (study.__doc__ or name).splitlines()[0]
        _add_options(
            studies.add_parser(
                name, help=summary.replace("%", "%%"), description=summary, allow_abbrev=False
            ),
            study,
        )
    return parser


def _add_options(parser: argparse.ArgumentParser, study: ModuleType) -> None:
    """The options of every study, and those that this one's `run` names."""
    defaults = {name: p.default for name, p in inspect.signature(study.run).parameters.items()}

    def add_number(name: str, kind: Any, meaning: str) -> None:
        default = "" if defaults.get(name) is None else f" (default: {defaults[name]})"
        parser.add_argument(f"--{name}", type=kind, metavar="N", help=meaning + default)

    parser.set_defaults(study=study)
    add_number("replicates", _positive, "replicates of each scenario")
    if "populations" in defaults:
        add_number("populations", _positive, "populations to draw, each with all the replicates")
    if "as_published" in defaults:
        parser.add_argument(
            "--as-published",
            action="store_true",
            default=None,
            help="use the design that gives the paper's table, where its text describes another",
        )
    add_number("seed", int, "the seed of all random draws")
    parser.add_argument(
        "--output", type=_writable, metavar="FILE.csv", help="also write the figures to this file"
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="DIR",
        help="keep finished replicates in this folder, and resume from it",
    )
    parser.add_argument(
        "--dtype", choices=("float64", "float32"), help="the precision (default: float64)"
    )
    add_number("workers", _positive, "threads to run (default: one for each core)")
    parser.add_argument(
        "--no-cache", action="store_true", help="do not keep compiled programs on disk"
    )


def _positive(text: str) -> int:
    try:
        if int(text) > 0:
            return int(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")


def _writable(text: str) -> Path:
    """Fail before the run, not after it, and leave the file as it is meanwhile."""
    path = Path(text)
    try:
        existed = path.is_symlink() or path.exists()
        path.open("a").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot write {text!r}: {error.strerror}") from None
    return path
