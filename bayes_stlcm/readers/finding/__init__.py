"""Working out a table's layout from its names, its contents and what it says of itself."""
