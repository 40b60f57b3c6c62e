"""Step 2 of reading a log: what each column holds, and its values."""
