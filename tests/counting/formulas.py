"""Small formulas, and their exact answers by enumeration."""

import itertools

import numpy as np
from hypothesis import strategies as st

from jaxrare.counting.cnf import Formula

VARIABLES, CLAUSES = 8, 12

literals = st.integers(-VARIABLES, VARIABLES).filter(bool)
# Repeats, tautologies, empty clauses and unused variables all arise.
clause_lists = st.lists(st.lists(literals, max_size=5), max_size=CLAUSES)

ASSIGNMENTS = np.array(list(itertools.product([False, True], repeat=VARIABLES)))


def padded(clauses):
    """The formula, with tautologies added so that every example shares one compiled program."""
    return Formula.from_clauses(clauses + [[1, -1]] * (CLAUSES - len(clauses)), VARIABLES)


def scores(clauses, assignments=ASSIGNMENTS):
    """The satisfied clauses of each assignment, straight from the definition."""
    total = np.zeros(len(assignments), int)
    for clause in clauses:
        signed = np.array(clause, int)
        total += (assignments[:, abs(signed) - 1] == (signed > 0)).any(1)
    return total
