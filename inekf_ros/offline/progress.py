"""A line that shows what is going on, on a terminal only."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, steps: int = 0) -> Iterator[Callable[[], object]]:
    """Gives the function to call after each step. With no steps, there is no bar."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from tqdm import tqdm

    layout = label + (" {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left" if steps else "")
    # Left to itself, tqdm draws nothing on a terminal that reports no size.
    columns = shutil.get_terminal_size().columns or 80
    with tqdm(total=steps, bar_format=layout, ncols=columns - 1, nrows=24, leave=False) as bar:
        yield bar.update
