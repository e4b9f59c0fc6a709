"""CNF formulas, DIMACS files, Gibbs sweeps and ``count``."""
