"""The files of an evaluation: how its inputs are paired, and the scores that it writes."""
