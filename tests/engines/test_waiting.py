"""What happens while a user waits: notices, compiling ahead, and limits."""

import threading
import time
from concurrent.futures import Future

import pytest

import wdjax
from tests.paper import PAPER
from wdjax import Star
from wdjax._runtime import ahead, notices, programs

PAIR = [Star((8434, 86), (8.344, 0.021)), Star((7796, 79), (8.064, 0.021))]


@pytest.mark.parametrize("is_watched", [True, False])
def test_long_work_shows_its_stage_to_a_person_alone(is_watched, monkeypatch, capsys):
    monkeypatch.setattr(notices, "is_watched", lambda: is_watched)
    monkeypatch.setattr(notices, "_PATIENCE", 0.001)
    printed = ""
    with notices.working("3 members"):
        notices.stage("sampling")
        for _ in range(1000 if is_watched else 5):
            time.sleep(0.01)
            if "sampling" in (printed := printed + capsys.readouterr().err):
                break
    assert ("3 members: sampling [" in printed) == is_watched


def test_a_run_of_slow_compilations_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr(notices, "is_watched", lambda: True)
    monkeypatch.setattr(notices, "_spell", {"start": -1e9, "end": -1e9, "is_told": False})
    for _ in range(2):
        compiling = Future()
        threading.Timer(0.3, compiling.set_result, ["program"]).start()
        assert notices.awaited(compiling, time.monotonic() - 10, True) == "program"
    assert capsys.readouterr().err.count("is compiling") == 1


@pytest.fixture
def programs_asked_for(monkeypatch):
    """The signatures of the programs that are rehearsed, and of those that are run."""
    rehearsed, called, call, zeros = set(), set(), programs.call, ahead._zeros
    monkeypatch.setattr(programs, "_cores", lambda: 2)
    monkeypatch.setattr(ahead, "_rehearsed", set())
    monkeypatch.setattr(ahead, "_in_the_background", lambda work: work())

    def noting_zeros(requests):
        rehearsed.update(map(programs.signature, requests))
        return zeros(requests)

    def noting_call(request):
        called.add(programs.signature(request))
        return call(request)

    monkeypatch.setattr(ahead, "_zeros", noting_zeros)
    monkeypatch.setattr(programs, "call", noting_call)
    return rehearsed, called


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "grid"])
def test_a_rehearsal_asks_for_the_programs_that_the_fit_runs(method, programs_asked_for):
    rehearsed, called = programs_asked_for
    wdjax.fit(PAIR[0], PAPER, method=method)
    wdjax.fit_coeval(PAIR, PAPER, method=method)
    assert len(rehearsed) == 5 + (method == "nuts")
    assert rehearsed <= called


@pytest.mark.slow
def test_a_star_with_photometry_has_its_quadrature_rehearsed_too(programs_asked_for):
    rehearsed, called = programs_asked_for
    magnitudes = {"G": (15.914, 0.003), "BP": (16.028, 0.005), "RP": (15.697, 0.005)}
    wdjax.fit(Star(photometry=magnitudes, parallax=(33.96, 0.05)), PAPER, method="grid")
    assert {engine.__name__ for engine, *_ in rehearsed} == {"integrate", "run_grid"}
    assert rehearsed <= called


def test_nothing_is_compiled_ahead_for_a_star_that_is_no_white_dwarf(programs_asked_for):
    sun = {"G": (4.67, 0.003), "BP": (5.01, 0.01), "RP": (4.19, 0.01)}
    with pytest.raises(ValueError, match="too bright for a white dwarf"):
        wdjax.fit(Star(photometry=sun, parallax=(100, 0.1)), PAPER)
    rehearsed, _ = programs_asked_for
    assert not rehearsed


@pytest.mark.parametrize("is_compiling", [True, False])
def test_other_work_is_done_only_while_another_thread_compiles(is_compiling, monkeypatch):
    steps = []
    monkeypatch.setattr(programs, "is_compiling", lambda *_: is_compiling)
    monkeypatch.setattr(programs, "_side_by_side", lambda _: [steps.append("engine")])
    programs.run(programs.each(abs, None), meanwhile=lambda: steps.append("other work"))
    assert steps == ["other work"] * is_compiling + ["engine"]


def test_past_the_limits_a_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="may have 2,000 white dwarfs, and this has 2,002"):
        wdjax.fit_coeval(PAIR * 1001, PAPER)
    with pytest.raises(ValueError, match="may have 20,000 stars"):
        wdjax.fit_population([PAIR] * 10001, PAPER)
