"""Matrix types and their power, and channels in lanes with their factors."""
