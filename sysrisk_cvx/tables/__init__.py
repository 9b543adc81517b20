"""The one reader behind every table: from the bytes of a file to labelled numbers.

`sources` opens a file, with `text`, `header` and `plain` for those made of rows, and gives a
`Table` of cells. `reshape` turns it the right way round, and `columns` and `totals` decide which
rows and columns hold data. Whatever is inferred on the way goes into the table's notes, and
whatever could be read in two ways is refused.
"""
