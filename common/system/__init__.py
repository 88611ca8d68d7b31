"""Dealing with the operating system and with the user's own code: files, locks, signals, threads and plug-ins."""
