"""One recording to one MIDI file, with no Beam and no corpus folder."""
