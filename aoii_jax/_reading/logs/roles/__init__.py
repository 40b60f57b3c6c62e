"""Step 3 of reading a log: what each column is for."""
