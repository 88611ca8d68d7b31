"""Starting a run: its folder, its processes, or its containers."""
