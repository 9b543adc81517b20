"""Private helpers: checks of arguments, labels, text, files, progress and passes over a table."""
