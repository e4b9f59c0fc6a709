"""The tail probability as a function of the level."""

from typing import Any

from jaxrare.primitives.pytrees import pytree


@pytree
class TailCurve:
    """Placeholder."""

    levels: Any
