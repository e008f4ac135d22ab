"""Turn the signals that ask a process to stop into a flag."""

import signal
import threading


def stop_on_signals() -> threading.Event:
    """An event that is set when the process is asked to stop.

    The usual handler raises, and inside Kafka's client that would lose the records of the call.
    """
    stop = threading.Event()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and under nohup it must stay ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda number, frame: stop.set())
    return stop
