"""The station's side of each method. It takes and returns messages, and does no I/O."""
