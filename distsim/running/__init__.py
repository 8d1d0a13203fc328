"""A run from start to end: its options, its executor, its record in the store and its progress."""
