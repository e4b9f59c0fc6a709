"""The front door: check arguments, pick a sampler and an engine, wrap the result."""
