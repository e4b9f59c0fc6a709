"""A score and the law of its inputs."""
