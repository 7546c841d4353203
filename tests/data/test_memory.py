import pytest

from pymc_matss import _memory


def test_an_impossible_array_is_refused_with_its_size_and_the_way_out():
    with pytest.raises(MemoryError, match=r"Draws would take 8,000,000.0 GB.*Ask for fewer\."):
        _memory.require_memory((10**6, 10**9), "Draws", "Ask for fewer.")


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_control_group_lowers_the_limit(tmp_path, monkeypatch, membership, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("8000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    _memory.require_memory((1000,), "Draws", "")
    with pytest.raises(MemoryError):
        _memory.require_memory((1001,), "Draws", "")
