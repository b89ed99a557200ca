"""Single frames, kept for a report's plots."""
