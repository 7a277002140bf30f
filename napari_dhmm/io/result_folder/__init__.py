"""The result folder on disk."""
