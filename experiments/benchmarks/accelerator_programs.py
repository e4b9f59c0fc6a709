"""What each question's program asks of an accelerator's host. It needs no accelerator.

On a GPU, each conditional and each test of a loop of unknown length waits for the host. The
conditionals are read from the programs as lowered for CUDA and TPU. The waits are counted by
running the accelerator's code on the CPU, at the CPU's default sizes. Work is in elements written.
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
from experiments.benchmarks import device
from experiments.calibration import formulas
from experiments.reporting import print_table, quick_option
from jaxrare.models.counts import scan_sizes
from jaxrare.runtime import compiled, devices

WAIT, FIXED_TURN, WORK = np.eye(3, dtype=np.float32)


def counted(closed: Any, arguments: Sequence[Any], platform: str) -> tuple[list[Any], Any]:
    """Evaluate a jaxpr by one platform's code, with its waits, turns of fixed loops and work."""
    jaxpr, total = getattr(closed, "jaxpr", closed), jnp.zeros(3, jnp.float32)
    values = [*getattr(closed, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    work = 0
    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, read(equation.invars)
        if primitive.name in _CONTROL:
            results, counts = _CONTROL[primitive.name](params, inputs, platform)
            total += counts
        else:
            results = primitive.bind(*inputs, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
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


def _by_platform(params: Any, inputs: list[Any], platform: str) -> Any:
    split = len(params["cpu"].invars)
    if platform == "cpu":
        return counted(params["cpu"], inputs[:split], platform)
    return counted(params["accelerator"], inputs[split:], platform)


def _cond(params: Any, inputs: list[Any], platform: str) -> Any:
    branches = [functools.partial(counted, b, platform=platform) for b in params["branches"]]
    if (platforms := params.get("branches_platforms")) is not None:
        chosen = next(i for i, names in enumerate(platforms) if not names or platform in names)
        return branches[chosen](inputs[1:])
    results, counts = jax.lax.switch(inputs[0], branches, inputs[1:])
    return results, counts + WAIT


def _while(params: Any, inputs: list[Any], platform: str) -> Any:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def turn(state: Any) -> Any:
        carry, counts = counted(params["body_jaxpr"], [*inputs[first:second], *state[0]], platform)
        return carry, state[1] + counts + WAIT

    def goes_on(state: Any) -> Any:
        return counted(params["cond_jaxpr"], [*inputs[:first], *state[0]], platform)[0][0]

    if params["cond_jaxpr"].out_avals[0].shape:
        raise click.ClickException("A loop under vmap cannot be counted.")
    return jax.lax.while_loop(goes_on, turn, (inputs[second:], WAIT))


def _scan(params: Any, inputs: list[Any], platform: str) -> Any:
    first, size = scan_sizes(params)

    def turn(state: Any, items: Any) -> Any:
        results, counts = counted(params["jaxpr"], [*inputs[:first], *state[0], *items], platform)
        return (results[:size], state[1] + counts + FIXED_TURN), results[size:]

    start, items = (inputs[first : first + size], 0 * WAIT), inputs[first + size :]
    (carry, counts), stacks = jax.lax.scan(turn, start, items, params["length"], params["reverse"])
    return [*carry, *stacks], counts


_CONTROL: dict[str, Callable[[Any, list[Any], str], Any]] = {
    "by_platform": _by_platform,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "jit": lambda params, inputs, platform: counted(params["jaxpr"], inputs, platform),
}


def conditionals(text: str) -> int:
    """The conditionals of a lowered program."""
    return len(re.findall(r"stablehlo\.(case|if)\b", text))


def loose_products(text: str) -> int:
    """Its products of floats that are left at the default precision."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32.*", text)
    return sum("HIGHEST" not in product for product in products)


@dataclasses.dataclass
class Tally:
    """The counts of all chunks of a run, and the lowered text of each engine's chunk."""

    counts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(3))
    texts: dict[Any, list[str]] = dataclasses.field(default_factory=dict)


@contextlib.contextmanager
def emulated(platform: str) -> Iterator[Tally]:
    """Run questions on the CPU by a platform's code, and count."""
    tally, advance = Tally(), compiled._advance.nested

    @jax.jit
    def chunk(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(advance, return_shape=True)(*arguments)
        results, counts = counted(closed, jax.tree.leaves(arguments), platform)
        return jax.tree.unflatten(jax.tree.structure(shapes), results), counts

    def counting(_: Any, *arguments: Any) -> Any:
        if platform != "cpu" and (engine := arguments[0].structure) not in tally.texts:
            traced = jax.jit(advance).trace(*arguments)
            lowered = (traced.lower(lowering_platforms=(name,)) for name in ("cuda", "tpu"))
            tally.texts[engine] = [program.as_text() for program in lowered]
        results, counts = chunk(*arguments)
        tally.counts += counts
        return results

    with (
        mock.patch.object(compiled, "_advance", counting),
        mock.patch.object(compiled, "prepare", lambda *_: None),
        mock.patch.object(compiled, "of", compiled.Fused),
        mock.patch.object(devices, "is_accelerator", lambda _: platform != "cpu"),
        mock.patch.object(devices, "GROWTH", 1),
    ):
        yield tally


def measure(case: device.Case, platform: str = "cuda") -> dict[str, Any]:
    """One default run's row."""
    name, ask, truth = case
    with emulated(platform) as tally:
        estimate = ask(0)
    waits, fixed, work = map(int, tally.counts)
    cuda, tpu = ("".join(texts[side] for texts in tally.texts.values()) for side in (0, 1))
    return {
        "question": name,
        "conditionals, CUDA": conditionals(cuda) if cuda else "",
        "conditionals, TPU": conditionals(tpu) if tpu else "",
        "loose products": loose_products(cuda + tpu) if cuda else "",
        "waits for the host": waits,
        "turns of fixed loops": fixed,
        "work between waits": float(f"{work / waits:.2g}") if waits else "",
        "errors from the truth": round((estimate.value / truth - 1) / estimate.relative_error, 1),
    }


@click.command(help=__doc__)
@formulas.formula_argument
@click.option("--exact", default=math.nan, help="The formula's count, if it is known.")
@quick_option
def main(path: Any, exact: float, quick: bool) -> Any:
    if path is None:
        return print_table(map(measure, list(device.cases())[: 1 if quick else None]))
    ask = functools.partial(rare.count, formula=rare.read_dimacs(path))
    codes = {"the CPU's code": "cpu", "an accelerator's code": "cuda"}
    return print_table(measure((name, ask, exact), platform) for name, platform in codes.items())


if __name__ == "__main__":
    main()
