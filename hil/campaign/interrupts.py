"""Turn every signal that asks us to stop into one exception, at a moment when that is safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")


class Interrupts:
    """While entered, the first stop signal raises KeyboardInterrupt and later ones do nothing.

    So the teardown that the first one starts cannot be cut short by an impatient second Ctrl-C.
    Inside ``held()`` even the first one waits.
    """

    def __init__(self) -> None:
        self.received: str | None = None
        self._raised = False
        self._holds = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                # nohup has asked for a hang-up to be survived.
                if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        self.received = self.received or signal.Signals(number).name
        if not self._raised:
            self.check()

    def check(self) -> None:
        """Raise if a stop was asked for, even if some library swallowed the first exception."""
        if self.received and not self._holds:
            self._raised = True
            raise KeyboardInterrupt(self.received)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Finish what is inside before acting on a signal."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
        if not self._raised:
            self.check()
