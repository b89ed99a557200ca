"""Text that people type or export: encodings, tables of numbers, and TOML."""
