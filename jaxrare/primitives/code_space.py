"""Keep a process that compiles many models within Linux's limit on memory mappings.

On a CPU each compiled kernel takes its own mappings, some 2000 for one model, and JAX keeps them
all. At the usual limit of 65,530 the compiler aborts the process.
"""

from pathlib import Path

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.7


def is_crowded() -> bool:
    """Whether the compiled programs should be let go before another is made."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_bytes())
    except OSError:
        return False
