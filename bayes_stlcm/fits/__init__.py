"""The fitted object that both methods return, and its file."""
