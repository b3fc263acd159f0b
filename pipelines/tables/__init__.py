"""What the launcher makes of the records after the job: metadata, flags, splits and the report."""
