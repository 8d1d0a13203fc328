"""``sweep`` runs several scenarios on common random numbers, and estimates their differences."""
