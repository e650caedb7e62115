"""A progress line, shown only on a terminal."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, steps: int = 0) -> Iterator[Callable[[], object]]:
    """Yields the function to call after each step. With ``steps`` 0, only the label is shown."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from tqdm import tqdm

    layout = label + (" {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left" if steps else "")
    # By default, tqdm draws nothing on a terminal that reports no size.
    columns = shutil.get_terminal_size().columns or 80
    with tqdm(total=steps, bar_format=layout, ncols=columns - 1, nrows=24, leave=False) as bar:
        yield bar.update
