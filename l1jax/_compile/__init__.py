"""Compiled programs, the executor that runs them, and the devices that run them."""
