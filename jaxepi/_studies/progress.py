"""The progress bar of long studies."""

from typing import Any


def progress_bar(label: str, total: int | None, shown: bool | None, **settings: Any) -> Any:
    """A tqdm bar on standard error. With `shown=None` it appears in a terminal or a notebook, after a second."""
    from tqdm.auto import tqdm

    hidden = None if shown is None else not shown
    return tqdm(desc=label, total=total, disable=hidden, delay=0 if shown else 1, leave=False, **settings)
