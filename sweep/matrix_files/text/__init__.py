"""Read matrices from text, as people and programs write it.

`fields` decodes a file, and cuts it into lines, fields and numbers. `octave`, `matrix_market` and
`brackets` read the formats that show what they are. All other text is `delimited`, such as CSV:
each run of rows is a `table`, whose `labels` are set aside or, in `long_tables`, give the entries'
places, and the `headings` between tables say how those join.

Delimited text has no standard, so its rules are guesses, each for some kind of real file. A guess
that could surprise the user is reported, and text that fits two readings is refused with the
option that settles it.
"""
