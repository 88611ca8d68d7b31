"""What the coordinator stores: a run's folder, its logs and its result."""
