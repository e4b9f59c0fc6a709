"""Walter, "Rare event simulation and splitting for discontinuous random variables"."""
