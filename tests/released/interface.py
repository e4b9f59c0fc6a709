"""The public interface as data. ``python -m tests.released.interface`` records it for a release."""

import inspect
import json
import typing
from pathlib import Path

import jaxrare
import jaxrare.plot
from jaxrare import cli

RECORD = Path(__file__).with_name("interface.json")
MODULES = ("", ".copulas", ".plot", ".potentials", ".samplers", ".theory", ".tuning")


def arguments(function):
    """Positional arguments as ``place:name``, the others by name, and ``name=`` if optional."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.VAR_KEYWORD:
            if typing.get_origin(argument.annotation) is typing.Unpack:
                (options,) = typing.get_args(argument.annotation)
                yield from (f"{name}=" for name in options.__annotations__)
            continue
        yield (
            argument.name if argument.kind is argument.KEYWORD_ONLY else f"{place}:{argument.name}"
        )
        if argument.default is not argument.empty:
            yield f"{argument.name}="


def describe(name, thing):
    """A function's arguments, or those of a class and of each of its public methods."""
    if inspect.isfunction(thing) or (callable(thing) and not inspect.isclass(thing)):
        yield name, sorted(arguments(thing))
    elif inspect.isclass(thing) and not issubclass(thing, BaseException | jaxrare.Status):
        yield name, sorted(arguments(thing))
        own = [kind for kind in thing.__mro__ if kind.__module__.startswith("jaxrare")]
        members = {name for kind in own for name in vars(kind)}
        members |= {*getattr(thing, "__dataclass_fields__", ())}
        for member in sorted(member for member in members if not member.startswith("_")):
            yield from describe(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name, []


def interface():
    """For each public name, what a program may rely on."""
    found = {"Status": [f"{status.name}={status.value}" for status in jaxrare.Status]}
    for suffix in MODULES:
        module = __import__(f"jaxrare{suffix}", fromlist=["__all__"])
        for name in module.__all__:
            found.update(describe(f"{module.__name__}.{name}", getattr(module, name)))
    for name, command in cli.main.commands.items():
        found[f"jaxrare {name}"] = [flag for option in command.params for flag in option.opts]
    return found


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(parts)}" for name, parts in interface().items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
