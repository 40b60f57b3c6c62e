"""Bytes in and out, and the stored formats. Nothing here needs JAX, or is ever unpickled."""
