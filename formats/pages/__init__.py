"""The reports and the dataset card, with their templates."""
