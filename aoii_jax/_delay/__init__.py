"""A transmission delay of any law: the cycles of an instant channel, and then a last phase."""
