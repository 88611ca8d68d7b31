"""The coordinator's side of each method: a generator of requests that does no I/O."""
