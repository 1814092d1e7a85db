"""The papers' experiments. Run `python -m examples.papers --help` from the checkout."""
