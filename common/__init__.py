"""What both ends need: settings, messages, the link and the shared mathematics. Not a public import."""
