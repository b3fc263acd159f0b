"""Beam counters, which Dataflow's console shows live."""

from apache_beam.metrics import Metrics

from formats.corpus.records import Record

NAMESPACE = "piano_corpus"


def count_record(record: Record) -> None:
    """Count a recording by its status, and its seconds of audio if it is done."""
    Metrics.counter(NAMESPACE, f"recordings_{record.status}").inc()
    if record.status == "done":
        Metrics.counter(NAMESPACE, "audio_seconds").inc(round(record.measures.get("duration_s") or 0))
