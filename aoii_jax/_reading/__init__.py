"""Files, frames and lists in; a checked source, weights or log out. Nothing else guesses."""
