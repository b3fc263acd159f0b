"""What is read and written: manifests, audio, MIDI, tables and pages."""

from formats.old_names import keep_old_names

keep_old_names(__name__)
