"""The baselines that the paper compares with. They are imported only for their own weights and configs."""
