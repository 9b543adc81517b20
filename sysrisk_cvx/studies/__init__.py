"""Studies: problem files, the tables that they name, and sweeps.

A problem file is read by `document`, becomes a tree of calls in `plan`, by the names that `kinds`
finds, and turns into objects in `build`. `study` and `problem` hold these steps together.
"""
