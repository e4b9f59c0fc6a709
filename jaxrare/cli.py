"""The command line. Results go to standard output; progress and errors to standard error."""

import contextlib
import functools
import json
import math
import os
import sys
import traceback
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

import jaxrare as rare
from jaxrare import demo as demonstration
from jaxrare.results import archive

TRUSTED, UNTRUSTED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_FILE = click.Path(dir_okay=False, path_type=Path)
_SHARED = [
    click.option(
        "--seed", default=0, show_default=True, help="The same seed gives the same answer."
    ),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option("--walks", type=int, help="The size of the population."),
    click.option("--relative-error", type=float, help="Run until this accuracy is reached."),
    click.option("--max-evaluations", type=float, help="Stop after this many score calls."),
    click.option("--max-seconds", type=float, help="Stop after this much time."),
    click.option("--devices", type=int, help="Share the walks between this many devices."),
    click.option("--checkpoint", type=_FILE, help="Save the run here, and resume from it."),
    click.option("--save", type=_FILE, help="Write the estimate here, for Estimate.load."),
    click.option("--plot", type=_FILE, help="Draw the tail curve into this PNG, PDF or SVG file."),
]
_METHOD = click.option(
    "--method",
    type=click.Choice(["auto", "splitting", "importance"]),
    help="What gives the answer. By default, independent draws where a check allows.",
)

# A command returns its estimate, and further figures to print beside it.
Answer = tuple[rare.Estimate, dict[str, float]]


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxrare")
def main() -> None:
    """Rare-event probabilities and model counts.

    Exit status: 0 if the result can be trusted, 1 if not, 2 for bad input.
    """


def _command(ask: Callable[..., Answer]) -> click.Command:
    """Give a question the shared options, output and exit status."""

    @functools.wraps(ask)
    def command(as_json: bool, save: Path | None, plot: Path | None, **arguments: Any) -> None:
        given = {name: value for name, value in arguments.items() if value is not None}
        try:
            _check_outputs(save, plot)
            with warnings.catch_warnings(), _output_diverted():
                warnings.simplefilter("ignore", rare.UntrustedWarning)
                warnings.showwarning = _show_warning
                estimate, extras = ask(**given)
            click.echo(_as_json(estimate, extras) if as_json else _as_text(estimate, extras))
            if not estimate.ok:
                click.echo(f"Warning: {estimate.status.advice(estimate.question)}", err=True)
            _write_outputs(estimate, save, plot)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(INTERRUPTED)
        # The user's own code runs in here. It can raise anything, or call sys.exit.
        except (Exception, SystemExit) as error:
            click.echo(f"Error: {_explain(error, given.get('target', ''))}", err=True)
            sys.exit(BAD_INPUT)
        sys.exit(TRUSTED if estimate.ok else UNTRUSTED)

    return main.command()(functools.reduce(lambda f, option: option(f), _SHARED[::-1], command))


@_command
@_METHOD
def demo(seed: int, **options: Any) -> Answer:
    """Estimate a known rare probability whose score has ties."""
    click.echo(demonstration.DESCRIPTION, err=True)
    return demonstration.run(seed, **options)


@_command
@click.argument("file")
def count(file: str, seed: int, **options: Any) -> Answer:
    """Count the satisfying assignments of the DIMACS FILE, or of standard input for "-"."""
    return rare.count(seed, rare.read_dimacs(file), **options), {}


@_command
@click.argument("target", metavar="FILE.py:NAME")
@click.option("--above", type=float, help="The event is score > this.")
@click.option("--at-least", type=float, help="The event is score >= this.")
@click.option("--below", type=float, help="The event is score < this.")
@click.option("--at-most", type=float, help="The event is score <= this.")
@click.option(
    "--system",
    type=click.Choice(["series", "parallel"]),
    help="The score has several limit states, and any or all of them must pass.",
)
@_METHOD
def run(target: str, seed: int, **options: Any) -> Answer:
    """Estimate a probability for the jaxrare.Model called NAME in a Python file."""
    if len(options.keys() & {"above", "at_least", "below", "at_most"}) != 1:
        raise ValueError("Give exactly one of --above, --at-least, --below and --at-most.")
    return rare.probability(seed, _load_model(target), **options), {}


def _load_model(target: str) -> Any:
    file, _, name = target.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"Name the model as FILE.py:NAME; got {target!r}.")
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    names = _import_file(file)
    models = [
        key for key, value in names.items() if isinstance(value, rare.Model | rare.PathMaximum)
    ]
    if name not in models:
        found = (
            f"is a {type(names[name]).__name__}, not a Model" if name in names else "is not defined"
        )
        raise ValueError(f"{name} {found} in {file}. Models there: {', '.join(models) or 'none'}.")
    return names[name]


def _import_file(file: str) -> dict[str, Any]:
    """Run a file as a module, so that a process pool can pickle its functions."""
    path = Path(file).resolve()
    # As under `python FILE.py`, the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    free = path.stem.isidentifier() and path.stem not in sys.modules
    module = types.ModuleType(path.stem if free else "_jaxrare_model")
    module.__file__, sys.modules[module.__name__] = str(path), module
    exec(compile(path.read_bytes(), file, "exec"), vars(module))
    return vars(module)


@contextlib.contextmanager
def _output_diverted() -> Iterator[None]:
    """Send what a model prints to standard error, from Python and from its subprocesses alike."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _check_outputs(save: Path | None, plot: Path | None) -> None:
    """Fail before a long run, not after it."""
    for kind, path in (("estimate", save), ("plot", plot)):
        if path is not None:
            archive.check_writable(path, kind)
    if plot is not None:
        from jaxrare.plot.axes import check_format

        check_format(plot)


def _write_outputs(estimate: rare.Estimate, save: Path | None, plot: Path | None) -> None:
    if save is not None:
        estimate.save(save)
    if plot is not None:
        from jaxrare.plot import axes, tail_curve

        axes.save(plot, functools.partial(tail_curve, estimate))


def _as_text(estimate: rare.Estimate, extras: dict[str, float]) -> str:
    lines = [f"{name.replace('_', ' '):<14}  {value:.4g}" for name, value in extras.items()]
    return "\n".join([str(estimate), *lines])


def _as_json(estimate: rare.Estimate, extras: dict[str, float]) -> str:
    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    fields = {
        "value": number(estimate.value),
        "log_value": number(estimate.log_value),
        "relative_error": number(estimate.relative_error),
        "interval": [number(end) for end in estimate.interval()],
        "log_interval": [number(end) for end in estimate.log_interval()],
        "evaluations": estimate.evaluations,
        "ok": estimate.ok,
        "status": str(estimate.status),
    }
    if "method" in estimate.details:
        fields["method"] = estimate.details["method"]
    return json.dumps(fields | extras)


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _explain(error: BaseException, target: str) -> str:
    """The error in one message, with its place if it arose in the user's file."""
    file = target.rpartition(":")[0]
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
    text = str(error) if plain and str(error) else f"{type(error).__name__}: {error}"
    text = "\n".join([text, *getattr(error, "__notes__", ())])
    return f"{file}, line {lines[-1]}: {text}" if lines else text
