import numpy as np
import pytest

from wdjax._engines import cache, programs


def double(table, x):
    return {"y": table * x}


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Runs a program as a new process would, and says how often it has been compiled."""
    monkeypatch.setenv("WDJAX_CACHE", str(tmp_path))
    calls, compile_for_cpu = [], programs._compile_for_cpu
    monkeypatch.setattr(
        programs, "_compile_for_cpu", lambda low: calls.append(1) or compile_for_cpu(low)
    )

    def run():
        monkeypatch.setattr(programs, "_programs", {})
        request = programs.Request(double, programs.on_cpu(2.0), (np.array(3.0),))
        assert programs.execute(request)["y"] == 6
        return len(calls)

    return run


def test_a_later_process_compiles_nothing(compilations):
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.parametrize(
    "harm", [lambda p: p.write_bytes(p.read_bytes()[:-9]), lambda p: p.chmod(0o666)]
)
def test_an_entry_that_is_corrupt_or_open_to_others_is_replaced(compilations, tmp_path, harm):
    compilations()
    harm(next(tmp_path.rglob("*.xla")))
    assert [compilations(), compilations()] == [2, 2]


def test_another_processor_gets_its_own_entry(compilations, monkeypatch):
    compilations()
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert compilations() == 2


@pytest.mark.parametrize("place", ["off", "a-file"])
def test_off_or_unwritable_costs_only_time(compilations, tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a-file").touch()
    monkeypatch.setenv("WDJAX_CACHE", place)
    assert [compilations(), compilations()] == [1, 2]
    assert not list(tmp_path.rglob("*.xla"))
