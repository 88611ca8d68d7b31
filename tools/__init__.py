"""Programs for those who work on vhetnet. They are no part of the package."""
