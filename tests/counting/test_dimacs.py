import bz2
import codecs
import gzip
import io
import lzma
import sys
import tracemalloc
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrare.counting import dimacs, text
from jaxrare.counting.dimacs import DimacsError, read_dimacs
from tests.counting import formulas

PLAIN = "c Stützle\np cnf 4 3\n1 -2 0\n2 3 0\n-1 -3 2 0\n"
CLAUSES = [[1, -2], [2, 3], [-1, -3, 2]]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("dimacs") / "formula.cnf"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dimacs(path)

    return read


SAVED = {
    "plain": PLAIN,
    "trailer": PLAIN + "%\n0\n\n",
    "no last zero": PLAIN.removesuffix(" 0\n"),
    "no last zero before the trailer": PLAIN.removesuffix(" 0\n") + "\n%\n0\n",
    "reflowed": "p cnf 4 3\n1\n-2 0 2 3 0 -1\nc inside\n-3 2\n0",
    "comments": "c independent\nc ind is short\n p  cnf 4 3 c x\n1 -2 0 c 7\nc--\n2 3 0\n-1 -3 2 0",
    "competition": "c t mc\n" + PLAIN,
    "tabs": PLAIN.replace(" ", "\t"),
    "no-break spaces": PLAIN.replace(" ", "\xa0"),
    "crlf": PLAIN.replace("\n", "\r\n") + "\x1a",
    "cr": PLAIN.replace("\n", "\r"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "utf-32": PLAIN.encode("utf-32"),
    "latin-1": ("c dots\x85 4 0\n" + PLAIN).encode("latin-1"),
    "gzip": gzip.compress(PLAIN.encode("utf-16"), mtime=0),  # Else the clock gets into a test id.
    "xz": lzma.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_gives_the_same_formula(read, form):
    formula = read(SAVED[form])
    assert (formula.num_variables, formula.clauses) == (4, CLAUSES)


@pytest.mark.parametrize("stream", [io.TextIOWrapper(io.BytesIO(SAVED["xz"])), io.StringIO(PLAIN)])
def test_standard_input(monkeypatch, stream):
    monkeypatch.setattr(sys, "stdin", stream)
    assert read_dimacs("-").clauses == CLAUSES


@seeded
@given(formulas.clause_lists, st.data())
def test_any_layout_reads_back(read, clauses, data):
    gaps = st.sampled_from([" ", "\t ", "\n", "\r\n", "\n\n", "\nc 1 é 0\n", " c 2 0\r"])
    words = [str(literal) for clause in clauses for literal in [*clause, 0]]
    if clauses and clauses[-1] and data.draw(st.booleans()):
        words.pop()
    body = "".join(word + data.draw(gaps) for word in words)
    content = f"p cnf 8 {len(clauses)}\n{body}" + data.draw(st.sampled_from(["", "\n%\n0\n"]))
    encoded = content.encode(data.draw(st.sampled_from(["utf-8-sig", "utf-16", "latin-1"])))
    pack = data.draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))
    assert read(pack(encoded)).clauses == clauses


@seeded
@given(st.sampled_from(list(SAVED)), st.integers(0, 60), st.binary(max_size=3), st.integers(0, 3))
def test_damage_gives_a_formula_or_a_named_error(read, form, at, inserted, removed):
    saved = SAVED[form].encode() if isinstance(SAVED[form], str) else SAVED[form]
    with warnings.catch_warnings(action="ignore"):
        try:
            formula = read(saved[:at] + inserted + saved[at + removed :])
        except DimacsError as error:
            assert "formula.cnf" in str(error)
        else:
            assert all(0 < abs(k) <= formula.num_variables for c in formula.clauses for k in c)


@pytest.mark.parametrize(
    "prose", ["c weights 3 and 4 were dropped", "c weights e", "c must multiply by hand"]
)
def test_prose_is_a_comment(read, prose):
    assert read(f"{prose}\n{PLAIN}").clauses == read(PLAIN).clauses


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("c ind 1 2 0\n" + PLAIN, 1, "projected"),
        (PLAIN + "c p show 1 0\n", 6, "projected"),
        ("c t pmc\n" + PLAIN, 1, "projected"),
        (PLAIN + "c p weight 1 0.3 0\n", 6, "weighted"),
        (PLAIN + "w 1 0.3\n", 6, "weighted"),
        (PLAIN + "c MUST MULTIPLY BY 2**3\n", 6, "multiplier"),
        (PLAIN + "c MUST MUTIPLY BY 2**10\n", 6, "multiplier"),
        (PLAIN + "c weights 0.5 0.5 1e-05 2.5E+1\n", 6, "weighted"),
        (PLAIN + "x1 -2 0\n", 6, "XOR"),
        (PLAIN + "x -1 2 0\n", 6, "XOR"),
        ("p cnf 2 1\ne 1 0\n1 2 0", 2, "quantifier"),
        (PLAIN.replace("2 3", "2 -5"), 4, "variable 5 is beyond the 4"),
        (PLAIN + "9" * 5000, 6, "far too large"),
        (PLAIN.replace("2 3", "2 3.0"), 4, "'3.0' is not an integer"),
        (PLAIN.replace("2 3", "2 cat 3"), 4, "'cat' is not an integer"),
        (PLAIN.replace(" 0\n", "\n"), 3, "closing 0"),
        (PLAIN + "%\n0\n1 0\n", 8, "follows the end mark '%' on line 6"),
        (PLAIN + PLAIN, 7, "second header"),
        ("p cnf 4\n", 1, "header must be"),
        ("c\n1 2 0\n", 2, "before the header"),
        ("c only\n", 1, "no header"),
        (" \n", 1, "empty"),
        ("p cnf 2000000000 1\n1 0", 1, "limit of 1,000,000"),
        ("p cnf 1 99999999999999999999\n1 0", 1, "limit of 5,000,000"),
        (SAVED["gzip"][:-9], None, "cut short"),
        (SAVED["utf-16"][:-1], None, "damaged utf-16"),
        (b"PK\3\4", None, "zip archive"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_refusals_name_the_line_and_the_cause(read, content, line, cause):
    with pytest.raises(DimacsError, match=cause) as caught:
        read(content)
    assert caught.value.line == line
    assert line is None or f"line {line}:" in str(caught.value)


@pytest.mark.parametrize("declared", [2, 7])
def test_a_wrong_clause_count_is_a_warning(read, declared):
    with pytest.warns(UserWarning, match=f"line 2: the header declares {declared} clauses.* 3"):
        assert read(PLAIN.replace("4 3", f"4 {declared}")).clauses == CLAUSES


def test_too_many_literals_are_refused(read, monkeypatch):
    monkeypatch.setattr(dimacs, "MOST_LITERALS", 6)
    with pytest.raises(DimacsError, match="7 literals are past the limit of 6"):
        read(PLAIN)


def test_a_file_that_expands_hugely_is_stopped_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 2**21)
    gigabyte = gzip.compress(b" " * 2**20) * 1024
    tracemalloc.start()
    with pytest.raises(DimacsError, match="limit of 2 MiB"):
        read(gigabyte)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_satlib_trailer_is_not_an_empty_clause(satlib):
    assert [len(clause) for clause in read_dimacs(satlib / "uf100-01.cnf").clauses] == [3] * 430
