"""What both ends simulate in the same way: the users and the random draws, and a slow or lossy backhaul."""
