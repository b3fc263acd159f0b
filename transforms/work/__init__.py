"""What the stages share: their elements, options, counters and progress."""
