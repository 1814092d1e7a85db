"""Sharing a batch of trials out among lanes, cores and devices."""
