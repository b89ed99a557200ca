"""report.html, and its plots as files and as Matplotlib figures."""

from typing import TYPE_CHECKING

from ..lazy import lazy_names

if TYPE_CHECKING:
    from .rebuild import write_report

__all__ = ["write_report"]

# A run with --no-report should not wait for the page's libraries.
__getattr__ = lazy_names(__name__, {"rebuild": ["write_report"]})
