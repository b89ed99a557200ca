"""Running, resuming and simulating a campaign."""
