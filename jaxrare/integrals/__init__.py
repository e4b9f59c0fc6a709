"""One estimator for every integral: walks explore, a law is fitted, and draws finish."""
