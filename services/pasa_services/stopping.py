"""Turn the signals that ask a process to stop into a flag."""

import signal
import threading


def stop_on_signals() -> threading.Event:
    """A handler that raised inside Kafka's client would lose the records of that call."""
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, lambda number, frame: stop.set())
    return stop
