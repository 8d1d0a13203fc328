"""Results on disk or in S3: schemas, atomic writes, checkpoints, and reading back."""

FORMAT_VERSION = 1
