"""One reader per file format. Each lists a file's arrays as `StoredArray`s, and loads values only when asked."""
