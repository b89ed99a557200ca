"""A module for each command: `configure` adds its flags, and `run` calls what does the work."""
