import torch

from model.paper.network import PedalNetwork
from tests.support import piano


def test_a_batch_too_large_to_keep_teaches_the_same(monkeypatch):
    def learnt():
        torch.manual_seed(0)
        network = PedalNetwork().train()
        sum(logits.sum() for logits in network(torch.from_numpy(piano(0.4)).view(2, -1)).values()).backward()
        return [*(parameter.grad for parameter in network.parameters()), *network.buffers()]

    kept = learnt()
    monkeypatch.setattr("model.paper.network._MOST_FRAMES_KEPT", 0)
    torch.testing.assert_close(learnt(), kept)
