"""All that the package knows of how store formats 1 to 3 differ from the present one.

`formats` reads their attributes, chunks and tallies, and `ledger` the one commit of format 1.
`digests` matches their records of plug-ins with today's. `summaries` answers a report's questions
about what their datasets lack.
"""
