"""What happens while a user waits: notices and limits."""

import threading
import time
from concurrent.futures import Future

import pytest

import wdjax
from tests.paper import PAPER
from wdjax import Star
from wdjax._runtime import notices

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


def test_a_run_of_slow_compilations_gets_one_line_in_a_log_too(monkeypatch, caplog):
    monkeypatch.setattr(notices, "is_watched", lambda: False)
    monkeypatch.setattr(notices, "_spell", {"start": -1e9, "end": -1e9, "is_told": False})
    for _ in range(2):
        compiling = Future()
        threading.Timer(0.3, compiling.set_result, ["program"]).start()
        assert notices.awaited(compiling, time.monotonic() - 10, True) == "program"
    assert caplog.text.count("is compiling") == 1


def test_past_the_limits_a_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="may have 2,000 white dwarfs, and this has 2,002"):
        wdjax.fit_coeval(PAIR * 1001, PAPER)
    with pytest.raises(ValueError, match="may have 20,000 stars"):
        wdjax.fit_population([PAIR] * 10001, PAPER)
