"""``tankbench fit``: files in, a description out."""
