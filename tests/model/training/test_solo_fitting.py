import numpy as np
import pytest
from scipy.special import expit

from model.training.solo import fitting
from tests.support import piano, write_audio


def test_a_clip_that_is_rendered_again_is_transcribed_again(tmp_path, compact):
    clip = tmp_path / "0.wav"
    for name in ("bach_prelude", "petzold_minuet"):
        write_audio(clip, piano(2, name=name))
        (notes,) = fitting._transcriptions([clip])
        assert notes.pitch.tolist() == compact.transcribe(clip).notes.pitch.tolist()


def test_the_regression_recovers_the_weights_that_drew_the_labels():
    rng, weights = np.random.default_rng(0), np.array([-0.5, 2, 1])
    evidence = np.column_stack([np.ones(20_000), rng.normal(size=(20_000, 2))])
    is_piano = rng.random(20_000) < expit(evidence @ weights)
    assert fitting.fit_regression(evidence, is_piano) == pytest.approx(weights, abs=0.1)
