"""What `sweep analyze` and `sweep detect` do, and how the commands show their progress."""
