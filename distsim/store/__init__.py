"""A store is a folder of results, on a disk or in an object store such as S3.

Each table is a subfolder of Parquet files (schemas.py), and state/ holds each run's checkpoints and lock.
writing.py writes a run so that it survives crashes and outages, and reading.py and listing.py read runs back.
call_files.py has the format of the slow calls that wait in state/ until a checkpoint counts them.
deadlines.py limits the wait for a store that has gone silent, and array_tasks.py keeps the runs of a job
array's tasks apart.
"""

FORMAT_VERSION = 3  # the version of the store as a whole, which each checkpoint records
TABLES_VERSION = 1  # the version in which the tables last changed, which is the one that they record
