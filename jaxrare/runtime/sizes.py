"""Default sizes, which suit a few cores, and grow on an accelerator."""

from collections.abc import Callable

from jaxrare.primitives.counter import LARGEST
from jaxrare.runtime import devices
from jaxrare.runtime.checkpoint import saved_setting
from jaxrare.runtime.controls import Plan


def default_size(
    plan: Plan, name: str, usual: int, numbers: Callable[[], int], *, shared: bool = True
) -> int:
    """The size ``name`` of a run whose caller gave none.

    Args:
        numbers: Returns how many numbers each member holds.
        shared: The size is a total over the devices, rather than that on each.
    """
    parts = plan.devices if shared else 1
    # A resumed run keeps its size on any hardware.
    if (saved := saved_setting(plan, name)) is not None and saved * parts >= usual:
        return saved * parts
    # A budget that is enough on a CPU must be enough anywhere.
    if plan.max_evaluations < LARGEST or not devices.is_accelerator(plan.mesh):
        return usual
    return usual * devices.growth(plan.mesh, usual * numbers())
