"""What every module may use: the array type, errors, size limits, and numbers as words."""
