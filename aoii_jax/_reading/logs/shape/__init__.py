"""Step 1 of reading a log: from bytes to the rows and columns of its table."""
