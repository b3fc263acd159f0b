import pytest
import torch

from model.compact.network import CompactNetwork
from model.compact.second_pass import Neighbourhood, NoteReviser
from tests.support import piano


def shaken(module):
    """A new second pass changes nothing, which would pass any test."""
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(torch.randn_like(parameter) * 0.03)
    return module.eval()


def test_a_neighbourhood_worked_by_hand():
    grid = torch.arange(1.0, 25).view(2, 4, 3, 1)
    picked = Neighbourhood((-1, 1), (0, 1))(grid, torch.tensor([[0], [2]]), torch.tensor([[1], [2]]))
    assert picked.tolist() == [[[0, 0, 5, 6]], [[18, 0, 24, 0]]]


def test_a_note_is_revised_by_its_neighbours_and_not_by_distant_notes():
    reviser = shaken(NoteReviser(4, 1))

    def revised(*others):
        onset = torch.full((1, 500, 88), -20.0) + torch.arange(500)[:, None] / 1024
        for frame, key in ((10, 40), *others):
            onset[0, frame, key] = 1
        return reviser(torch.zeros(1, 500, 99, 1), torch.zeros(1, 500, 88, 4), onset, torch.zeros_like(onset))[1][0]

    alone = revised()
    assert alone[:400].nonzero().tolist() == [[frame, 40] for frame in range(8, 13)]
    near, distant = (abs(revised((frame, 28))[10, 40] - alone[10, 40]) for frame in (10, 250))
    assert near > 20 * distant


@pytest.mark.parametrize("seconds", [0.02, 1])
def test_recordings_in_one_batch_do_not_hear_each_other(seconds):
    network = shaken(CompactNetwork(second_pass=True))
    audio = torch.stack([torch.from_numpy(piano(seconds, start)) for start in (1, 3)]) * 10
    with torch.no_grad():
        together, alone = network(audio), network(audio[1:])
    torch.testing.assert_close({name: logits[1:] for name, logits in together.items()}, alone, atol=1e-3, rtol=1e-3)


def test_only_training_gives_the_draft():
    network, audio = CompactNetwork(second_pass=True), torch.zeros(1, 3200)
    assert network.train()(audio).keys() - network.eval()(audio).keys() == {"draft_onset"}
