import numpy as np
import pytest

from jaxel import read_log


@pytest.fixture
def write(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="log"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read content whose columns are `click`, `p` and `new`, unless options say otherwise."""

    def read(content, **options):
        source = write(content) if isinstance(content, str | bytes) else content
        return read_log(
            source, **{"reward": "click", "propensity": "p", "policy": "new", **options}
        )

    return read


@pytest.fixture
def rows():
    """A log's distinct rows, as {(weights..., reward): count}."""

    def rows(log):
        data = log.data
        return {
            (*weights, reward): count
            for weights, reward, count in zip(
                data.weights.tolist(), data.rewards.tolist(), data.counts.tolist(), strict=True
            )
        }

    return rows


@pytest.fixture
def ips():
    """The first policy's importance-weighted mean reward."""

    def ips(log):
        return np.average(log.data.weights[:, 0] * log.data.rewards, weights=log.data.counts)

    return ips


@pytest.fixture(params=[64, 1 << 18], ids=["tiny blocks", "one block"])
def any_block_size(request, monkeypatch):
    """Where a block ends must make no difference."""
    monkeypatch.setattr("jaxel.readers.source.BLOCK_SIZE", request.param)
    monkeypatch.setattr("jaxel.readers.formats.HEADER_ROWS", 8)
