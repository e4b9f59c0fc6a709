"""What the runtime tells the Python code that a compiled chunk calls back into."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator


class Watch:
    """Callbacks run on XLA's threads, which see neither the caller's context nor its Ctrl-C."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = self._periods = 0
        self._signals: socket.socket | None = None

    @property
    def period(self) -> int | None:
        """Numbers each unbroken stretch in which the host drives some run; ``None`` between."""
        return self._periods if self._runs else None

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C was pressed during the main thread's run."""
        return signal.SIGINT in self._received()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Mark a run that the host drives."""
        with self._lock:
            self._periods += self._runs == 0
            self._runs += 1
        listen = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and self._signals is None
        )
        try:
            with self._listening() if listen else contextlib.nullcontext():
                yield
        finally:
            with self._lock:
                self._runs -= 1

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        """Python runs no handler while the main thread is in XLA, but it writes to this socket."""
        reader, writer = socket.socketpair()
        with reader, writer:
            reader.setblocking(False)
            writer.setblocking(False)
            previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            try:
                self._signals = reader
                yield
            finally:
                signal.set_wakeup_fd(previous)
                missed, self._signals = self._received(), None
                if missed and previous != -1:  # An event loop was listening.
                    with contextlib.suppress(OSError):
                        os.write(previous, missed)

    def _received(self) -> bytes:
        reader = self._signals
        try:
            return b"" if reader is None else reader.recv(4096, socket.MSG_PEEK)
        except OSError:
            return b""


WATCH = Watch()
