"""Present a sweep's results: as tables, as figures, and in a comparison with the paper.

Everything starts from `load.load`, which prepares a store's summary for the other modules.
"""
