"""Recordings and captures in, tables and a report out."""

from .run import BatchResult, process, run_batch

__all__ = ["BatchResult", "process", "run_batch"]
