"""What turns a checkpoint of format versions 1 to 3 into one of today.

Such a file holds one attempt: its ``identity``, the results of ``earlier`` stages, and the
``finished`` replicas and the ``state`` of one ``stage``.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

Sections = dict[str, dict[str, Any]]

# The names of fields and settings then, and their names now.
RENAMED = {
    "bar": "least_passing",
    "blind_chances": "part_chances",
    "blind_shift": "part_shift",
    "complete": "saw_enough",
    "culprit": "offender",
    "descent": "volume",
    "effects": "influences",
    "inbreeding": "coalescence",
    "keep_ledger": "count_events",
    "ledger": "event_counts",
    "log_grain": "log_rounded",
    "luck": "stop_variate",
    "marks": "sublevels",
    "tabled": "cuts_listed",
}
# The fields that nothing reads now, and those that were added. Zeros mean that they are not in use.
DROPPED = re.compile(r"\b(triples|held|spread|cooling|cuts_listed|tabled|reservoir)\b")
ADDED = re.compile(r"\b(found|remainder|hits|lonely)\b")
# What those versions did not record of a run.
_LATER = "laws", "code", "pilot code"
_WITH_PLAN = "probability", "quantile", "mean", "evidence"


def migrated(content: dict[str, Any]) -> Sections:
    """The sections of such a file."""
    entries = {name: {"kept": value} for name, value in content.get("earlier", {}).items()}
    stage = content.get("stage", "")
    if stage == "calls":
        entries = {stage: {"kept": content["earlier"]}}
    else:
        entries[stage] = {name: content[name] for name in ("finished", "state")}
    identity = dict(content["identity"])
    sections = {"": {"identity": identity, "entries": entries, "unknown": [*_LATER]}}
    if identity.get("question") in _WITH_PLAN:
        for step in _STEPS:
            step(sections)
    return sections


def _name_the_plan(sections: Sections) -> None:
    """A shortfall was always checked, and any other run that names no method was by splitting."""
    section, identity = sections[""], sections[""]["identity"]
    if identity["question"] == "mean" and "weights" not in identity:
        identity["method"] = "importance"
        section["unknown"].append("method")
    if identity.get("method") == "auto":
        identity["method"] = "importance"
    plan = {"method": identity.get("method", "splitting"), "precision": identity["precision"]}
    plan["walks"] = identity.get("walks", 0) * identity["devices"]
    section["plan"] = plan | {name: identity.get(name) for name in ("patience", "moves")}
    # The threshold of an event given data has since joined the params.
    section["unknown"] += ["keeps_walks"] + ["params"] * ("floor" in identity)


def _keep_the_search(sections: Sections) -> None:
    """One that had followed walks and ended stays, unless version 2 made it for an event.

    Draws are made again.
    """
    section, entries = sections[""], sections[""]["entries"]
    search = entries.pop("search", None)
    if section["identity"]["question"] != "evidence":
        search = entries.pop("modes: search", search and {})
    draws = entries.pop("draws", None) or entries.pop("modes: draws", None)
    entries.pop("sizes", None)
    if search and "kept" in search and section["plan"]["walks"]:
        entries["search"], section["plan"]["starts"] = search, 0
    if draws or (search is not None and "search" not in entries):
        section["redone"] = "independent draws" if "search" in entries else "search and its draws"


def _keep_the_replicas(sections: Sections) -> None:
    """Those of plain splitting, after draws that could not reach an error, are a second attempt."""
    first = sections[""]
    if replicas := first["entries"].pop("replicas", None):
        walks = first["entries"].pop("walks")["kept"] // first["identity"]["devices"]
        plan = {"method": "splitting", "precision": first["plan"]["precision"]}
        sections["1"] = {"identity": {"walks": walks}, "entries": {"": replicas}, "plan": plan}
        first.pop("redone", None)


def _keep_the_quantile(sections: Sections) -> None:
    """Its walks went past it, so no draws can be added to theirs. They are a first replica."""
    first = sections[""]
    if first["identity"]["question"] == "quantile" and "kept" in first["entries"].get("", ()):
        leaves = first["entries"][""]["kept"].items()
        finished = {f"[{int(p[1]) - 1}{p[2:]}": leaf for p, leaf in leaves if p[1] != "0"}
        first["entries"] = {"": {"finished": finished, "state": {}}}
        first["plan"]["method"] = "splitting"
        first["unknown"] += ["method", "moves", "patience", "lanes", "batch"]
        first["redone"] = "independent draws, which splitting now replaces,"


def _name_the_families(sections: Sections) -> None:
    """Kept walks had at most a half to their name. Any grouping within it stands for families."""
    tail = sections[""]["identity"].get("tail")
    for section in sections.values():
        for leaves in filter(None, section["entries"].get("", {}).values()):
            for path, leaf in list(leaves.items()):
                if path.endswith("rows.tags"):
                    leaves[path.replace("tags", "families")] = (leaf % 256).astype(np.int32)
                elif path.endswith("['found']['weights']"):
                    found, rows = path.removesuffix("['weights']"), np.indices(leaf.shape)[-1]
                    halves = leaves.get(f"{found}['held']", rows % 2)
                    leaves[f"{found}['families']"] = (rows // 2 * 2 + halves).astype(np.int32)
                    if f"{found}['held']" in leaves:
                        mass = np.full(len(leaf), math.log(tail) if tail else 0, leaf.dtype)
                        leaves[f"{found}['log_mass']"] = mass


_STEPS: tuple[Callable[[Sections], None], ...] = (
    _name_the_plan,
    _keep_the_search,
    _keep_the_replicas,
    _keep_the_quantile,
    _name_the_families,
)
