"""Fault trees with exact answers, whose cut sets are too many to list or easy to miss.

The parts' chances are spread over two decades. With ``--folder``, the Open-PSA files there are
read too, with such chances in place of their own.
"""

import functools
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import click
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Calibration, print_table, quick_option

# A gate is a part's number, or the least number of its children that must fail, and those.
Gate = Any


def chance(top: Gate, chances: np.ndarray) -> float:
    """That of the top event, by Bryant's binary decision diagram."""
    order: dict[int, int] = {}
    nodes: list[tuple[float, int, int]] = [(np.inf, 0, 0), (np.inf, 1, 1)]

    @functools.cache
    def node(rank: float, low: int, high: int) -> int:
        if low != high:
            nodes.append((rank, low, high))
        return low if low == high else len(nodes) - 1

    @functools.cache
    def choose(test: int, yes: int, no: int) -> int:
        if test < 2 or yes == no:
            return yes if test else no
        rank = min(nodes[x][0] for x in (test, yes, no))
        sides = (
            [nodes[x][k] if nodes[x][0] == rank else x for x in (test, yes, no)] for k in (1, 2)
        )
        return node(rank, *(choose(*side) for side in sides))

    @functools.cache
    def diagram(gate: Gate) -> int:
        if isinstance(gate, int):
            return node(order.setdefault(gate, len(order)), 0, 1)
        at_least = [1] + [0] * gate[0]
        for child in map(diagram, gate[1]):
            at_least = [1, *map(functools.partial(choose, child), at_least, at_least[1:])]
        return at_least[-1]

    root, values, parts = diagram(top), [0.0, 1.0], list(order)
    for rank, low, high in nodes[2:]:
        values.append(values[low] + chances[parts[int(rank)]] * (values[high] - values[low]))
    return values[root]


def model_of(top: Gate, chances: np.ndarray) -> tuple[rare.Model, float]:
    """A model whose score is 1 where the system is down, and the chance of that."""

    def score(failed: Any) -> Any:
        @functools.cache
        def down(gate: Gate) -> Any:
            if isinstance(gate, int):
                return failed[gate] > 0
            return functools.reduce(operator.add, (1 * down(child) for child in gate[1])) >= gate[0]

        return down(top)

    return rare.Model(score, stats.bernoulli(chances)), chance(top, chances)


def spread(parts: int, seed: int = 0, least: float = 1e-4) -> np.ndarray:
    """Chances whose logs are uniform over two decades."""
    return least * 100 ** np.random.default_rng(seed).random(parts)


def read(path: Path, seed: int = 0) -> tuple[rare.Model, float]:
    """The tree of an Open-PSA file."""
    root = ElementTree.parse(path).getroot()
    gates = {gate.get("name"): gate[-1] for gate in root.iter("define-gate")}
    parts = [part.get("name") for part in root.iter("define-basic-event")]
    (top,) = set(gates) - {
        used.get("name") for gate in gates.values() for used in gate.iter("gate")
    }

    @functools.cache
    def gate(node: Any) -> Gate:
        if node.tag == "basic-event":
            return parts.index(node.get("name"))
        if node.tag == "gate":
            return gate(gates[node.get("name")])
        least = {"or": 1, "and": len(node)}.get(node.tag) or int(node.get("min"))
        return least, tuple(map(gate, node))

    return model_of(gate(gates[top]), spread(len(parts), seed))


def _modules(number: int, size: int, first: int = 0) -> Gate:
    """Redundant trains, each of parts in series."""
    starts = range(first, first + number * size, size)
    return number, tuple((1, tuple(range(start, start + size))) for start in starts)


TREES: dict[str, Callable[[], tuple[rare.Model, float]]] = {
    "modules": lambda: model_of(_modules(6, 8), spread(48)),
    # One short cut holds about half, beside 100,000 long ones that wide laws favour.
    "common cause": lambda: model_of(
        (1, (_modules(5, 10), (2, (50, 51)))), np.append(spread(50, 1), [3e-5, 1e-4])
    ),
    "5 of 40": lambda: model_of((5, tuple(range(40))), spread(40, 2, 1e-5)),
}


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--tree", "names", multiple=True, help="Only these, by name or file stem.")
@quick_option
def main(runs: int, folder: Path | None, names: tuple[str, ...], quick: bool) -> Any:
    files = sorted(folder.glob("*.xml")) if folder else []
    trees = TREES | {file.stem: functools.partial(read, file) for file in files}
    names, runs = (("modules",), 2) if quick else (names or tuple(trees), runs)
    options = {"max_evaluations": 100_000} if quick else {}

    def row(name: str) -> dict[str, Any]:
        model, truth = trees[name]()
        ask = functools.partial(rare.probability, model=model, above=0, **options)
        study = Calibration.of(ask, truth, runs)
        return {"tree": name, **study.row(), **study.cost()}

    return print_table(map(row, names))


if __name__ == "__main__":
    main()
