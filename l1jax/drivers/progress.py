"""Shows what a long eager solve is doing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from l1jax._compile import disk_cache
from l1jax._compile.programs import Observer, observer

# By default a solve shows nothing unless it takes this long.
QUIET_SECONDS = 2.0
# Starting a thread would be much of a small solve's time, so a solve must first last this long.
THREAD_SECONDS = 0.02
REFRESH_SECONDS = 0.2


class Display(Observer):
    """One line of text, drawn by a thread, since the solve's own may be busy compiling."""

    def __init__(self, stage: str, delay: float) -> None:
        self.stage, self.delay, self.start = stage, delay, time.perf_counter()
        self.is_compiling, self.news = False, ""
        self.thread: threading.Thread | None = None

    def compiling(self, active: bool) -> None:
        self.is_compiling = active
        self._wake()

    def entered(self, stage: str) -> None:
        self.stage, self.news = stage, ""

    def advanced(self, steps: Any, error: Any) -> None:
        if self.thread or not self.delay or time.perf_counter() - self.start > THREAD_SECONDS:
            self.news = f", {int(steps)} steps" + f", gap={float(error):.1e}" * (
                float(error) < 1e30
            )
            self._wake()

    def close(self) -> None:
        if self.thread is not None:
            self.ended.set()
            self.thread.join()

    def _wake(self) -> None:
        if self.thread is None:
            self.ended = threading.Event()
            self.thread = threading.Thread(target=self._draw, args=(sys.stderr,), daemon=True)
            self.thread.start()

    def _text(self) -> str:
        doing = f"compiling {self.stage}" if self.is_compiling else self.stage + self.news
        seconds = time.perf_counter() - self.start
        slow = self.is_compiling and seconds >= QUIET_SECONDS and not disk_cache.is_enabled()
        return f"l1jax: {doing} [{seconds:.0f} s]" + " (l1jax.enable_cache() keeps it)" * slow

    def _draw(self, stream: Any) -> None:
        if self.delay and self.ended.wait(self.start + self.delay - time.perf_counter()):
            return
        from tqdm import tqdm  # the text bar also works in notebooks, and needs no widgets

        # A line that was asked for stays. One that came by itself leaves nothing behind.
        with tqdm(
            desc=self._text(), bar_format="{desc}", file=stream, leave=not self.delay
        ) as line:
            while not self.ended.wait(REFRESH_SECONDS):
                line.set_description_str(self._text())
            line.set_description_str(self._text())


@contextlib.contextmanager
def showing(progress: bool | None, name: str) -> Iterator[None]:
    """Show the progress of what runs inside: at once, never, or if None when it is slow."""
    wanted = _has_audience() if progress is None else progress
    display = Display(name, 0 if progress else QUIET_SECONDS) if wanted else None
    token = observer.set(display)
    try:
        yield
    finally:
        observer.reset(token)
        if display is not None:
            display.close()


def _has_audience() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "google.colab")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
