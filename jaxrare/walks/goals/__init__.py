"""What a population gathers on its way: a tail, a quantile or an integral."""
