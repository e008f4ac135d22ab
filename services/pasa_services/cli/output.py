"""Results go to standard output. Progress and warnings go to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager


def say(prefix: str, messages: Iterable[str]) -> None:
    from pasa_core.summary_text import printable

    for message in messages:
        print(f"{prefix}{printable(message)}", file=sys.stderr)


def print_json(content: object) -> None:
    print(json.dumps(content, allow_nan=False))


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Gives a function of the stage's name and the share done. Only a terminal shows it."""
    if not sys.stderr.isatty():
        yield lambda stage, done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    name = TextColumn("{task.description}", markup=False)
    columns = (name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.001)  # A finished task would stop its clock.
        yield lambda stage, done: bar.update(task, description=stage, completed=done)
