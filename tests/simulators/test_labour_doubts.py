import numpy as np
import pytest

from dsp.errors import InputError
from simulators.labour_doubts import ONSET_S, doubtful_labour


def fhr(*arguments):
    return np.concatenate([batch.blocks[0].samples[:, 0] for batch in doubtful_labour(*arguments).read()])


@pytest.mark.parametrize("seed", range(5))
def test_an_artefact_changes_only_its_share_of_the_same_heart(seed):
    clean, doubled = fhr("bradycardia", [], seed), fhr("bradycardia", ["doubling"], seed)
    changed, onset = clean != doubled, int(4 * ONSET_S)
    assert not changed[:onset].any() and 0.08 < changed[onset:].mean() < 0.7
    assert doubled[changed] == pytest.approx(2 * clean[changed], abs=0.4)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="'echo' is unknown; choose from doubling"):
        doubtful_labour("flat", ["echo"])
