"""What needs attention in a run, its likely cause, and the remedy."""
