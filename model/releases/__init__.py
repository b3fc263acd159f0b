"""When each key was released, inferred from the sounding notes and the pedal."""
