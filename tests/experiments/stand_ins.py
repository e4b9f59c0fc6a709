"""What a new process can import by name."""


def answer(reading, seed, devices):
    return reading
