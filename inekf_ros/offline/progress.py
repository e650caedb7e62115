"""What a command shows while it runs: a progress line on a terminal, and notices."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count

# It gets each notice as text, and the progress as the fraction that is done.
Listener = Callable[[str | float], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def redirected(listener: Listener) -> Iterator[None]:
    """Give this thread's progress and notices to ``listener``, in place of standard error."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def notify(notice: str) -> None:
    if listener := _listener.get():
        listener(notice)
    else:
        print(notice, file=sys.stderr)


@contextmanager
def progress(label: str, steps: int = 0) -> Iterator[Callable[[], object]]:
    """Yields the function to call after each step. With ``steps`` 0, only the label is shown."""
    if listener := _listener.get():
        done = count(1)
        yield lambda: listener(next(done) / steps)
        return
    with progress_bar(label, steps) as bar:
        yield bar.advance


class ProgressBar:
    """Draws nothing. `progress_bar` gives one that does on a terminal."""

    def advance(self, steps: float = 1) -> None:
        """Add ``steps`` to those that are done."""

    def print(self, line: str, is_warning: bool = False) -> None:
        """Print a line above the bar: to standard output, or a warning to standard error."""
        print(line, file=sys.stderr if is_warning else sys.stdout, flush=True)


@contextmanager
def progress_bar(label: str, steps: float) -> Iterator[ProgressBar]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield ProgressBar()
        return
    from tqdm import tqdm

    class Drawn(ProgressBar):
        def advance(self, steps: float = 1) -> None:
            bar.update(min(steps, bar.total - bar.n))

        def print(self, line: str, is_warning: bool = False) -> None:
            with tqdm.external_write_mode():
                super().print(line, is_warning)

    tqdm.monitor_interval = 0  # its thread would make a fork unsafe
    layout = label + (" {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left" if steps else "")
    # By default, tqdm draws nothing on a terminal that reports no size.
    columns = shutil.get_terminal_size().columns or 80
    size = {"ncols": columns - 1, "nrows": 24}
    with tqdm(total=steps, bar_format=layout, miniters=0, leave=False, **size) as bar:
        yield Drawn()
