import jax

from jaxrare.primitives.pytrees import pytree


@pytree
class Once:
    x: float
    factor = 1


@pytree
class Twice:
    x: float
    factor = 2


def test_two_classes_of_one_shape_do_not_share_a_program():
    scaled = jax.jit(lambda node: node.factor * node.x)
    assert [scaled(kind(1.0)) for kind in (Once, Twice, Once)] == [1, 2, 1]
    assert jax.tree.structure(Once(1.0)) != jax.tree.structure(Twice(1.0))
