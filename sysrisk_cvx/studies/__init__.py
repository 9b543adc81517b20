"""Studies: problem files, and the tables that they name."""
