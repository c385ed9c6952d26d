"""The built-in column orderings: their table, and a file for each family."""
