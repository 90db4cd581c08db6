import numpy as np
import pytest

from streamcast.store.checkpoints import decode_checkpoint, encode_checkpoint

DTYPES = (bool, np.int64, np.float32, float, str)


def random_state(rng):
    state = {}
    for number in range(rng.integers(12)):
        shape = rng.integers(4, size=rng.integers(4))
        numbers = rng.integers(-999, 999, shape).astype(DTYPES[rng.integers(len(DTYPES))])
        state[f"part.{number}"] = np.array(numbers, order=rng.choice(["C", "F"]))
    return state


@pytest.mark.parametrize("seed", range(30))
def test_a_checkpoint_gives_back_each_array_with_its_type_and_order(seed):
    state = random_state(np.random.default_rng(seed))
    decoded, latest = decode_checkpoint(encode_checkpoint(state, None))
    assert (list(decoded), latest) == (list(state), None)
    for name, array in state.items():
        np.testing.assert_array_equal(decoded[name], array, strict=True)
        assert np.isfortran(decoded[name]) == np.isfortran(array)


def test_one_changed_bit_of_an_array_is_found():
    values = np.arange(1000.0)
    content = bytearray(encode_checkpoint({"values": values}, None))
    content[content.index(values.tobytes()) + 4000] ^= 1
    with pytest.raises(ValueError, match="CRC"):
        decode_checkpoint(bytes(content))
