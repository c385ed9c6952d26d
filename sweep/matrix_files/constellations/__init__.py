"""Read a constellation's points, and the bit word that each point carries, from a file.

`reading` handles every format. It hands delimited text to `table`, which cuts the text into
columns. `columns` decides which of those hold the points and which the words, and `bit_words`
parses the words.
"""
