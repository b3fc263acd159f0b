import json
import shutil


def as_first_release(corpus):
    """Take out of a corpus what the first release did not store: where the audio was, and the excerpts' times."""
    shutil.rmtree(corpus / "rows")
    for name in ("rules.json", "audio.parquet"):
        (corpus / name).unlink()
    for path in (corpus / "records").iterdir():
        record = json.loads(path.read_text())
        del record["measures"]["place"]
        path.write_text(json.dumps(record))
