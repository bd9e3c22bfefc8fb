import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayeshf.core.layout import CHUNK_VALUES, chunks, lay_in_lanes

spans = st.lists(st.integers(1, 40), min_size=1, max_size=200).map(np.array)


def packed(span):
    history = np.repeat(np.arange(len(span)), span)
    step = np.concatenate([length + np.arange(length) for length in span])
    return history, step, lay_in_lanes(history, step)


@given(spans)
def test_packed_histories_never_overlap(span):
    history, step, lanes = packed(span)
    assert len(set(lanes.cell)) == span.sum()
    assert np.array_equal(lanes.history.ravel()[lanes.cell], history)
    assert np.array_equal(lanes.step.ravel()[lanes.cell], step)
    assert lanes.cell.max() < lanes.head.size < 2 * span.sum() + span.max()


def test_one_long_history_does_not_pad_the_short_ones():
    span = np.r_[1000, np.full(5000, 3)]
    assert packed(span)[2].head.size < 1.1 * span.sum()
    assert sum(span[members].max() * len(members) for members in chunks(span, 10)) == span.sum()


@given(spans, st.integers(1, 5000))
def test_chunks_hold_everyone_once_within_the_budget(span, draws):
    groups = list(chunks(span, draws))
    assert sorted(np.concatenate(groups)) == list(range(len(span)))
    assert all(len(g) == 1 or len(g) * span[g].max() * draws <= CHUNK_VALUES for g in groups)
