import functools
import sys

import jax
import jaxlib
import pytest

import jaxrare as rare
from jaxrare.runtime import compiled
from tests import beam


@pytest.mark.skipif(not jaxlib.__version__.startswith("0.10."), reason="it has one code generator")
def test_only_a_brief_run_outside_jit_takes_the_quick_code_generator(monkeypatch):
    def taken(question):
        def stop(self, program):
            raise LookupError(choose(self, program) is self._quick)

        monkeypatch.setattr(compiled._Jitted, "of", stop)
        with pytest.raises(LookupError) as stopped:
            question()
        return stopped.value.args[0]

    choose = compiled._Jitted.of
    split = functools.partial(beam.failure, method="splitting")
    assert taken(split)
    assert not taken(lambda: jax.jit(split)(jax.random.key(0)))
    assert not taken(lambda: split(walks=2**18))
    assert not taken(lambda: rare.count(0, rare.Formula.from_clauses([[1, 2]]), ties="non_strict"))


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_are_let_go_before_the_mappings_run_out():
    program = """
from jaxrare.runtime import code_space
from tests import toy

def used_after(offset):
    toy.ask(shape=lambda x: x + offset)
    return len(code_space._MAPPINGS.read_bytes().splitlines())

first, second = used_after(1), used_after(2)
code_space._MOST_USED = (second + 2.5 * (second - first)) / int(code_space._LIMIT.read_bytes())
assert first < second < max(map(used_after, range(3, 13))) < second + 5 * (second - first)
"""
    with beam.launch("-c", program) as child:
        assert child.wait(timeout=300) == 0
