"""The coordinator: its half of each method, the run records and its process. Not a public import."""
