"""The one door for tables: files, folders and frames become labelled numbers here.

1. `sources` opens what it is given, and returns a `Table` of cells. Text goes through `text`,
   `plain`, `header` and `grid`; the rest through `workbooks`, `binary`, `folders` and `frames`.
2. `losses` interprets the table. `rows` picks rows, `reshape` turns it the right way round,
   `columns`, `totals` and `weights` give each column a role, and `periods` adds what it omits.
3. `evidence`, `codes` and `totals` say what does not look like losses. `screening` puts the same
   questions to frames and `partitions` that are taken as they are, without reading options.

What is inferred goes into the table's notes, numbers that are left out unasked give a warning,
and what could be read in two ways is refused.
"""
