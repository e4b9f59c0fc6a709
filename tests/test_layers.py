"""Imports run one way, and importing the package changes no setting."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxrare

ROOT = Path(jaxrare.__file__).parent
FRONT = ["cli", "demo", "plot", "__main__", "__init__"]
RE_EXPORTS = ["samplers", "tuning", "potentials", "theory", "copulas"]
SCORES = [
    "counting",
    "questions",
    "gradients",
    "truncations",
    "surrogates",
    "findings",
    "integrals",
    "proposals",
    "walks",
]
LAYERS = [
    FRONT + RE_EXPORTS,
    *([name] for name in SCORES),
    ["markov"],
    ["models", "runtime"],
    ["results"],
    ["primitives"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def may_import(own, other):
    if other in RE_EXPORTS:
        return own == "__init__"
    beside = own in SCORES and other == "markov"
    return DEPTH.get(other, 0) >= DEPTH[own] and not beside


def test_imports_run_down_the_layers():
    faults = []
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imported(path):
            package, part, *_ = [*name.split("."), "__init__"]
            if (package == "jaxrare" and not may_import(own, part)) or "._src" in name:
                faults.append((path.name, name))
    assert not faults


def test_no_imports_form_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    needs = {
        name: {own for full in imported(path) for own in (full, full.rpartition(".")[0])}
        for name, path in modules.items()
    }
    assert len([*graphlib.TopologicalSorter(needs).static_order()]) >= len(modules)


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxrare
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
