"""``mean``, ``evidence`` and ``tune``: integrals of the tail curve, and where to cut them."""
