"""Stepping, checking and stopping one solve."""
