"""What the launcher does for a corpus: the plan before the job, and the tables after it."""
