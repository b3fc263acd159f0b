"""What the launcher does for an evaluation: the plan before the job, and the means after it."""
