"""What each question's programs ask of an accelerator's host. It needs no accelerator.

On a GPU the host is waited for at each conditional, at each test of a loop of unknown length, and
at the end of each program. Waits and solver calls are counted by running the accelerator's code on
the CPU, by default at the CPU's sizes. The rest is read from the programs as lowered for CUDA and
TPU. Work is in elements written.
"""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import jaxrare as rare
from experiments.benchmarks.device_cases import CASES, Case, Reading
from experiments.calibration import formulas
from experiments.reporting import print_table, quick_option
from jaxrare.models.counts import scan_sizes
from jaxrare.primitives.platforms import as_accelerator
from jaxrare.primitives.pytrees import choose
from jaxrare.runtime import driver, pieces
from jaxrare.runtime.settings import outside_transforms

WAIT, FIXED_TURN, WORK, SOLVER_CALL = np.eye(4, dtype=np.float32)
_SOLVERS = "cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"


def counted(closed: Any, arguments: Sequence[Any]) -> tuple[list[Any], Any]:
    """Evaluate a jaxpr, with its waits, turns of fixed loops, work and solver calls."""
    jaxpr, total = getattr(closed, "jaxpr", closed), jnp.zeros(4, jnp.float32)
    values = [*getattr(closed, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    work = 0
    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, read(equation.invars)
        if primitive.name in _CONTROL:
            results, counts = _CONTROL[primitive.name](params, inputs)
            total += counts
        else:
            results = primitive.bind(*inputs, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
            total += SOLVER_CALL * (primitive.name in _SOLVERS)
            # An update in place writes only its last operand.
            in_place = primitive.name.startswith(("scatter", "dynamic_update"))
            written = (
                equation.invars[1 + ("scatter" in primitive.name) :][:1]
                if in_place
                else equation.outvars
            )
            work += sum(math.prod(atom.aval.shape) for atom in written)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), total + work * WORK


def _cond(params: Any, inputs: list[Any]) -> Any:
    branches = [functools.partial(counted, branch) for branch in params["branches"]]
    results, counts = jax.lax.switch(inputs[0], branches, inputs[1:])
    # The compiler settles a choice between platforms.
    return results, counts + WAIT * (params.get("branches_platforms") is None)


def _while(params: Any, inputs: list[Any]) -> Any:
    """Under ``vmap`` the test has a value for each lane, and the loop goes on while any holds."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return counted(params["cond_jaxpr"], [*inputs[:first], *carry])[0][0]

    def turn(state: Any) -> Any:
        carry, counts = counted(params["body_jaxpr"], [*inputs[first:second], *state[0]])
        if params["cond_jaxpr"].out_avals[0].shape:
            carry = choose(going(state[0]), carry, state[0])
        return carry, state[1] + counts + WAIT

    return jax.lax.while_loop(lambda state: going(state[0]).any(), turn, (inputs[second:], WAIT))


def _scan(params: Any, inputs: list[Any]) -> Any:
    first, size = scan_sizes(params)

    def turn(state: Any, items: Any) -> Any:
        results, counts = counted(params["jaxpr"], [*inputs[:first], *state[0], *items])
        return (results[:size], state[1] + counts + FIXED_TURN), results[size:]

    start, items = (inputs[first : first + size], 0 * WAIT), inputs[first + size :]
    (carry, counts), stacks = jax.lax.scan(turn, start, items, params["length"], params["reverse"])
    return [*carry, *stacks], counts


_CONTROL: dict[str, Callable[[Any, list[Any]], Any]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "jit": lambda params, inputs: counted(params["jaxpr"], inputs),
}


def conditionals(text: str) -> int:
    """The conditionals of a lowered program."""
    return len(re.findall(r"stablehlo\.(case|if)\b", text))


def loose_products(text: str) -> int:
    """Its products of floats that are left at the default precision."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32.*", text)
    return sum("HIGHEST" not in product for product in products)


def float_scatters(text: str) -> int:
    """Its scatters that add float32 numbers at indices that may collide."""
    pattern = r'"stablehlo.scatter".*unique_indices = false.*\n.*\n.*stablehlo.add.*f32'
    return len(re.findall(pattern, text))


@dataclasses.dataclass
class Tally:
    """The counts of all programs of a run, and the text of each for CUDA and for TPU.

    Attributes:
        most_solves: The solver calls of the stage that has most. No more can come in a row.
    """

    counts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(4))
    most_solves: int = 0
    cuda: str = ""
    tpu: str = ""


@contextlib.contextmanager
def counting(growth: int = 1) -> Iterator[Tally]:
    """Run questions as an accelerator would, and count in every program that the host calls."""
    tally = Tally()

    @functools.partial(jax.jit, static_argnums=0)
    def run(function: Any, *arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if "host_call" not in str(closed):  # A callback can be lowered only with its device there.
            traced = jax.jit(function).trace(*arguments)
            tally.cuda += traced.lower(lowering_platforms=("cuda",)).as_text()
            tally.tpu += traced.lower(lowering_platforms=("tpu",)).as_text()
        results, counts = counted(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), counts

    def call(function: Any, *arguments: Any) -> Any:
        if not outside_transforms():
            return function(*arguments)
        results, counts = run(function, *arguments)
        tally.counts += np.asarray(counts) + WAIT
        return results

    def stage(*arguments: Any, run: Any = driver.run) -> Any:
        before = tally.counts @ SOLVER_CALL
        result = run(*arguments)
        tally.most_solves = max(tally.most_solves, int(tally.counts @ SOLVER_CALL - before))
        return result

    with (
        as_accelerator(growth),
        mock.patch.object(pieces.Compiled, "__call__", lambda own, _, *a: call(own.function, *a)),
        mock.patch.object(driver, "run", stage),
    ):
        yield tally


def measure(name: str, case: Case, growth: int) -> dict[str, Any]:
    """One default run's row."""
    with counting(growth) as tally:
        reading = case(0)
    waits, fixed, work, solves = map(int, tally.counts)
    return {
        "case": name,
        "waits for the host": waits,
        "solver calls": solves,
        "most in one stage": tally.most_solves,
        "turns of fixed loops": fixed,
        "work between waits": float(f"{work / waits:.2g}"),
        "conditionals, CUDA": conditionals(tally.cuda),
        "conditionals, TPU": conditionals(tally.tpu),
        "float scatters": float_scatters(tally.cuda),
        "loose products": loose_products(tally.cuda + tally.tpu),
        "status": reading.status,
        "errors off": round(reading.distance, 1),
    }


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--exact", default=math.nan, help="The formula's count, if it is known.")
@click.option("--case", "names", multiple=True, type=click.Choice([*CASES]))
@click.option("--growth", default=1, type=click.IntRange(1), help="A real card has 512.")
@quick_option
def main(path: Any, exact: float, names: tuple[str, ...], growth: int, quick: bool) -> Any:
    if path is None:
        names = names or (["splitting"] if quick else CASES)
        return print_table(measure(name, CASES[name](), growth) for name in names)
    formula = rare.read_dimacs(path)
    row = measure("count", lambda seed: Reading.of(rare.count(seed, formula), exact), growth)
    return print_table([row])


if __name__ == "__main__":
    main()
