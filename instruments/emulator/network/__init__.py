"""The raw-socket and VXI-11 servers."""
