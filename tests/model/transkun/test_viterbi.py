import pytest
import torch

from model.transkun.viterbi import best_interval_ends


@pytest.mark.parametrize("frames", [1, 2, 32, 33, 34, 100])
def test_the_search_in_blocks_equals_one_frame_at_a_time(frames):
    """Small integers add exactly in any order, and give many ties."""
    starts, ends = torch.randint(-2, 3, (2, 20, frames, 3)).float()
    end_terms, gains = (
        torch.randint(-7, 0, (20, frames)).float(),
        torch.randint(-3, 9, (20, frames)).clamp(min=0).float(),
    )
    best, wanted = gains.clone(), torch.zeros(20, frames, dtype=torch.long)
    for start in reversed(range(frames - 1)):
        per_frame = (starts[:, start, None] * ends).sum(2) + end_terms
        total, end = (per_frame * (torch.arange(frames) - start) + best)[:, start + 1 :].max(1)
        wanted[:, start] = torch.where(total > best[:, start + 1], end + start + 1, 0)
        best[:, start] += total.maximum(best[:, start + 1])
    assert best_interval_ends(starts, ends, end_terms, gains).tolist() == wanted.tolist()
