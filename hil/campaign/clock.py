"""The time of day, in one place so that tests can run a month's schedule in a moment."""

import time
from datetime import UTC, datetime


def now() -> datetime:
    """The time in UTC."""
    return datetime.now(UTC)


def sleep(seconds: float) -> None:
    """Wait for ``seconds``, but a second at most: callers look at the clock again and again, so
    that they notice when it is set or the computer has been suspended."""
    time.sleep(min(max(seconds, 0), 1.0))
