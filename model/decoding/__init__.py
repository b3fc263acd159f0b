"""From a network's outputs to notes and pedal presses."""
