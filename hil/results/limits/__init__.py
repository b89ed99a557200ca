"""Pass/fail limits."""
