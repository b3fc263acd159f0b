"""Bringing a recording to this machine, from a site or a bucket."""
