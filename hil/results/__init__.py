"""What a run's rows add up to: the summary, and pass/fail limits."""

from typing import TYPE_CHECKING, Any

from .limits import Limits

if TYPE_CHECKING:
    from .judge import check_limits
    from .summary import summarise

__all__ = ["Limits", "check_limits", "summarise"]


def __getattr__(name: str) -> Any:
    # Reading a campaign file needs Limits, and should not wait for pandas.
    if name == "summarise":
        from .summary import summarise

        return summarise
    if name == "check_limits":
        from .judge import check_limits

        return check_limits
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
