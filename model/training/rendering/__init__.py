"""The making of sound: pianos, rooms, microphones and faults."""
