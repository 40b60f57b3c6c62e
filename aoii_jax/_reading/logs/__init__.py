"""State logs in every format, by three steps: shape, types and roles."""
