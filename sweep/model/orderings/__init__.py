"""The built-in column orderings, which choose the order in which users are detected.

`table` lists them all. `classic` has LLL-P, SQRD and LSP, `greedy` has GSP and MSP, and `best` has
the beam search and the optimal order.
"""
