"""Cross-validation, scores and comparison."""
