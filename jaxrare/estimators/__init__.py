"""Pure reductions of what an engine records. They draw no random numbers."""
