"""The `torchlat` command."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torchlat import __version__
from torchlat._errors import BuildError, InputError
from torchlat.cli import _help

_OUT_OF_MEMORY = r"allocate memory|out of memory|bad_alloc"
_LESS_MEMORY = "take fewer replicas or sites a rank, set precision=single"
_DEFAULT = "default: %(default)s"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, 1 if the machine failed, 2 for bad input, or 130 after Ctrl-C."""
    parser = _parser()
    parsed, rest = parser.parse_known_args(arguments)
    options = vars(parsed)
    # Files and keys may stand on both sides of a flag.
    listed = next((name for name in ("words", "overrides", "files") if name in options), None)
    if rest and (listed is None or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options |= {listed: options[listed] + rest} if listed else {}
    module, function = options.pop("handler").split(":")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(importlib.import_module(f"torchlat.cli.{module}"), function)(**options)
    except InputError as error:
        return _fail(str(error), 2)
    except BuildError as error:
        return _fail(str(error), 1)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(_OUT_OF_MEMORY, str(error)):
            raise
        if "CUDA" in str(error):
            return _fail(f"out of GPU memory: {_LESS_MEMORY}, or free the GPU of other jobs", 1)
        return _fail(f"out of memory: {_LESS_MEMORY}, or raise the limit", 1)
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str, status: int) -> int:
    print("torchlat: error:", *message.splitlines(), file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchlat: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchlat",
        description="Parallel Tempered Metadynamics for lattice gauge theory.",
        epilog=_help.epilog("torchlat"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchlat {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(group: Any, name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        added: argparse.ArgumentParser = group.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_help.epilog(handler.partition(":")[2]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        added.set_defaults(handler=handler)
        return added

    run = command(commands, "run", "_runs:run", "run a recipe in a new directory")
    estimate = command(commands, "estimate", "_runs:estimate", "say how long a recipe would take")
    estimate.add_argument("--json", dest="as_json", action="store_true", help="in place of a table")
    for each in (run, estimate):
        each.add_argument("recipe", help="a shipped name or a YAML file")
    resume = command(commands, "resume", "_runs:resume", "continue a run from its last checkpoint")
    resume.add_argument("directory", help="that of the run or scan")
    for each in (run, estimate, resume):
        each.add_argument(
            "overrides",
            nargs="*",
            metavar="key=value",
            help="changes to the recipe; key=[a,b] makes a scan",
        )
    recipes = command(
        commands, "recipes", "_runs:recipes", "list the shipped recipes, or print one"
    )
    recipes.add_argument("name", nargs="?")
    report = command(
        commands, "report", "_runs:report", "write an HTML page for a run, or compare runs"
    )
    report.add_argument("directories", nargs="+", metavar="DIR")
    report.add_argument("--out", help="default: report.html in the first directory")
    report.add_argument(
        "--figures", choices=("svg", "pdf", "png"), help="also write each to a file"
    )
    report.add_argument(
        "--continuum", default="", metavar="NAMES", help="more results to fit against a^2/t0"
    )

    analyze = command(
        commands, "analyze", "_runs:analyze", "get a run's results from gauge files or tables"
    )
    analyze.add_argument(
        "words",
        nargs="+",
        metavar="FILE",
        help="or a folder; then any key=value of measure, fermions, lattice, ranks or device",
    )
    analyze.add_argument("--out", required=True, metavar="DIR", help="for the summary and report")
    analyze.add_argument("--pyerrors", action="store_true", help="also write series.json.gz there")
    measure = command(commands, "measure", "_fields:measure", "measure gauge files")
    measure.add_argument(
        "files", nargs="+", metavar="FILE", help="or a run's directory, for its saved fields"
    )
    measure.add_argument(
        "--observables", help="default: plaquette,q,polyakov_re,polyakov_im, and energy for SU(N)"
    )
    measure.add_argument(
        "--smearing", default="0", help="numbers of stout steps; default: 0. A run's SU(N) q has 30"
    )
    measure.add_argument("--rho", default="0.12", help=f"of the stout steps; {_DEFAULT}")
    measure.add_argument("--flow", default="", metavar="TIMES", help="flow times, such as 0.5,1")
    measure.add_argument("--flow-step", default="0.025", help=_DEFAULT)
    measure.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    style = measure.add_mutually_exclusive_group()
    for name in ("csv", "json"):
        style.add_argument(
            f"--{name}", dest="style", action="store_const", const=name, help="in place of a table"
        )
    convert = command(
        commands, "convert", "_fields:convert", "write a gauge file in another format"
    )
    convert.add_argument("source", metavar="IN")
    convert.add_argument("target", metavar="OUT")
    convert.add_argument(
        "--format",
        help="nersc, ildg, hirep, npy, openqcd, bmw, bmw18 or milc; default: by the ending of OUT, "
        "else nersc",
    )
    for each in (measure, convert):
        each.add_argument(
            "--lattice", metavar="T,X,Y,Z", help="for files that do not state their extents"
        )

    actions = command(commands, "bias", ":bias", "show, plot, fit or detrend a bias")
    group = actions.add_subparsers(required=True, metavar="ACTION")
    show = command(group, "show", "_bias:show", "print a bias's range, barriers and origin")
    plot = command(group, "plot", "_bias:plot", "draw a bias")
    fit = command(group, "fit", "_bias:fit", "fit A Q^2 + sum B_i sin^2(pi f_i Q)")
    detrend = command(group, "detrend", "_bias:detrend", "keep only the barriers")
    for each in (show, plot, fit, detrend):
        each.add_argument(
            "source", metavar="BIAS", help="a file, a run directory or a shipped name"
        )
    plot.add_argument("target", metavar="OUT", help="a .png, .pdf or .svg file")
    fit.add_argument("target", metavar="OUT", nargs="?", help="a file for the fitted curve")
    fit.add_argument("--terms", type=int, default=3, help=f"of the sum; {_DEFAULT}")
    detrend.add_argument("target", metavar="OUT", help="a .json or .csv file")
    detrend.add_argument(
        "--method", default="parabola", help="parabola (default), ssa or piecewise"
    )
    for each in (convert, plot, fit, detrend):
        each.add_argument("--force", action="store_true", help="replace OUT if it exists")

    bench = command(commands, "bench", "_bench:bench", "time the hot operations")
    bench.add_argument("--lattice", default="16,16,16,16", metavar="T,X,Y,Z", help=_DEFAULT)
    bench.add_argument("--replicas", default="1", help=_DEFAULT)
    bench.add_argument("--threads", help="default: those of torch")
    bench.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    bench.add_argument("--only", default="", metavar="NAMES", help="such as stout,bias_force")
    bench.add_argument("--json", dest="as_json", action="store_true", help="in place of a table")
    doctor = command(commands, "doctor", "_doctor:doctor", "say which kernels are in use, and why")
    for each in (bench, doctor):
        each.add_argument("--colours", default="3", metavar="N", help=f"of SU(N); {_DEFAULT}")
    ahead = command(
        commands, "compile", "_doctor:compile_ahead", "build the kernels ahead of a job"
    )
    ahead.add_argument(
        "--gpus", default="", metavar="LIST", help="compute capabilities: 80 for A100, 90 for H100"
    )
    ahead.add_argument(
        "--colours", default="3", metavar="LIST", help=f"each N of SU(N); {_DEFAULT}"
    )
    return parser
