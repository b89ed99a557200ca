"""The campaign file: its tables, its sweep and its schedule."""
