"""Progress on stderr: a bar on a terminal, and otherwise a line for each tenth."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn


@contextlib.contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many of `total` steps are done."""
    console = Console(stderr=True, highlight=False)
    if console.is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(what, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    tenths_shown = 0

    def show(done: int) -> None:
        nonlocal tenths_shown
        if done * 10 // total > tenths_shown:
            tenths_shown = done * 10 // total
            console.print(f"{what}: {done} of {total}")

    yield show
