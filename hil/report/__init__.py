"""report.html, and its plots as files."""

from .rebuild import write_report

__all__ = ["write_report"]
