"""What stands between a design and a user's data: a real transmitter, and 5G's modulation and coding."""
