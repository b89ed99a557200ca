"""What needs attention in a run, and the likely cause."""
