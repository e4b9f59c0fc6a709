"""Walter, "Point process-based Monte Carlo estimation"."""
