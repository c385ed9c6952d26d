"""Read a constellation's points and their bit words from a file."""
