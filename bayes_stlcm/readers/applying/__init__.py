"""From a table and its layout to places, times and results."""
