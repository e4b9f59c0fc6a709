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
    assert taken(beam.failure)
    assert not taken(lambda: jax.jit(beam.failure)(jax.random.key(0)))
    assert not taken(lambda: beam.failure(walks=2**18))
    assert not taken(lambda: rare.count(0, rare.Formula.from_clauses([[1, 2]]), ties="non_strict"))
