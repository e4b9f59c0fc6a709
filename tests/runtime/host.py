"""One of two processes: ``python -m tests.runtime.host ADDRESS RANK CHECKPOINT TASK``."""

import json
import signal
import sys

import jax


def main(address, rank, checkpoint, task):
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=1 if task == "die" else 60,
    )
    from tests import toy

    def say(**answers):
        print(json.dumps(answers), flush=True)

    options = {"steps": 10, "replicas": 3, "devices": jax.devices()}
    if task == "questions":
        from tests import compiling
        from tests.released.runs import RUNS

        # In the other tasks each process compiles for itself.
        compiling.keep_less_with_each_program()
        compiling.compile_on_the_first_host()

        def ask(name):
            # A quantile's later stages are a probability's. A shortfall runs them on four devices.
            walks = {"method": "splitting"} if name == "quantile" else {}
            return RUNS[name].ask(devices=jax.devices(), checkpoint=f"{checkpoint}-{name}", **walks)

        estimates = {name: ask(name) for name in RUNS}
        say(**{name: [e.value, e.relative_error, e.ok] for name, e in estimates.items()})
    elif task == "die":
        late = toy.ask(steps=2**30, max_seconds=[0.1, 600][int(rank)], devices=jax.devices())
        say(late=str(late.status), unbroken=toy.ask(**options).value)
        toy.after_each_save(
            lambda n: (n, rank) == (15, "1") and signal.raise_signal(signal.SIGKILL)
        )
        toy.ask(**options, checkpoint=checkpoint)
    else:
        saves = toy.after_each_save(lambda _: None)
        resumed, chunks = toy.ask(**options, checkpoint=checkpoint).value, len(saves)
        uneven = toy.ask(**options, checkpoint=f"{checkpoint}-uneven").value
        say(resumed=resumed, chunks=chunks, uneven=uneven)


if __name__ == "__main__":
    main(*sys.argv[1:])
