"""What an operator sees of a live run: its health and its metrics."""
