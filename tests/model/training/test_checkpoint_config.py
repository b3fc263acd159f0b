import pytest

from formats.errors import UsageError
from model.training.config import TrainingConfig
from model.training.loop import train
from tests.support import EXAMPLES, contents


def test_a_checkpoint_is_resumed_only_with_its_own_config(tmp_path):
    data = [{"kind": "recorded", "dataset": str(EXAMPLES / "audio")}]
    config = TrainingConfig(output=str(tmp_path), network="compact", data=data, clip_s=0.5, batch_size=1, steps=2)
    train(config)
    made = contents(tmp_path)
    for change, message in (({"seed": 1}, "seed 0, not 1"), ({"steps": 1}, "2 steps, not 1")):
        with pytest.raises(UsageError, match=message):
            train(config.model_copy(update=change))
    assert contents(tmp_path) == made
    train(config.model_copy(update={"steps": 3, "checkpoint_every": 1}))
    assert contents(tmp_path)["weights.safetensors"] != made["weights.safetensors"]
