"""Read matrices from text, as people and programs write it.

`fields` decodes a file, and cuts it into lines, fields and numbers. `octave`, `matrix_market` and
`brackets` read the formats that their first lines identify. `delimited` reads all other text, such
as CSV, with four helpers. `table` parses each run of rows, `labels` tells labels from entries,
`long_tables` places entries by their labels, and `headings` joins several tables into one array.

Delimited text has no standard, so its rules are guesses, each for some kind of real file. A guess
that could surprise the user is reported, and text that fits two readings is refused with the
option that settles it.
"""
