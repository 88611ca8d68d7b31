"""The life of one epoch at the coordinator, with no socket."""
