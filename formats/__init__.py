"""What is read and written: manifests, audio, MIDI, tables and pages."""
