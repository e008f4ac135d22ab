"""Child processes, and waiting for things to happen."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
PASA = [sys.executable, "-m", "pasa_services"]

_given_out = set()


def free_port():
    """Below the ports of outgoing connections, which could take it while its server is down."""
    while True:
        port = 15_000 + secrets.randbelow(17_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _given_out:
                _given_out.add(port)
                return port


def wait_for(check, seconds=60, what=None):
    """The first true value of `check()`. Until then, a refused connection counts as false."""
    deadline, pause = time.monotonic() + seconds, 0.005
    while True:
        try:
            if found := check():
                return found
        except OSError as error:
            found = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what or check}; last saw {found!r}")
        time.sleep(pause := min(2 * pause, 0.1))


def is_listening(port):
    with socket.create_connection(("127.0.0.1", port), timeout=1):
        return True


def clean_environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("PASA_")} | extra


def run_pasa(*args, **options):
    """Run one command to its end."""
    options = {"text": True, "timeout": 180, "env": clean_environment(), **options}
    return subprocess.run([*PASA, *map(str, args)], capture_output=True, **options)


class Process:
    """A background process whose output goes to a file."""

    def __init__(self, command, log, env=None, cwd=ROOT):
        self.log = Path(log)
        with self.log.open("ab") as output:
            self.popen = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=cwd,
                env=clean_environment(**(env or {})),
                process_group=0,  # A session of its own would escape `nice`.
            )

    @property
    def alive(self):
        return self.popen.poll() is None

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def send(self, number):
        self.popen.send_signal(number)

    def kill(self):
        if self.alive:
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()

    def stop(self, seconds=40):
        """Ask it to stop, and give its exit status."""
        self.send(signal.SIGCONT)
        self.send(signal.SIGTERM)
        try:
            return self.popen.wait(seconds)
        finally:
            self.kill()
