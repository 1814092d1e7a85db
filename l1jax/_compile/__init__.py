"""Compiled programs, control flow between them, and the devices that run them."""
