"""Results on disk or in S3: schemas, atomic writes, checkpoints, and reading back."""

FORMAT_VERSION = 2  # of a store as a whole; each checkpoint says it
TABLES_VERSION = 1  # the format in which the tables last changed, which is what they say
