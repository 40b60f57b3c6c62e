"""Where pickles of earlier releases look for these classes."""

from aoii_jax._reading.logs.log import Reading, StateLog

__all__ = ["Reading", "StateLog"]
