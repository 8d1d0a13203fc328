"""What reads runs that an earlier release stored. Nothing here may change what it computes."""
