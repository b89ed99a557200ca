"""Frame descriptions, and the files of symbols that they name."""
