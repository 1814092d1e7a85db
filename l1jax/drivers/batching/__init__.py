"""Sharing a batch of trials out among lanes, chunks and cores."""
