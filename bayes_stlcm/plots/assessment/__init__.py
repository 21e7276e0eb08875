"""An assessment's folder of maps and tables, and its report."""
