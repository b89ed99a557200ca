"""When the samples were taken: the start time, the rate and the gaps."""
