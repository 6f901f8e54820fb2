"""XLA still honours the marks that make a warm fit four times faster."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wdjax
from tests.paper import PAPER
from wdjax._runtime import programs
from wdjax._runtime.fusing import computed


def entry_of(text):
    """Return the instructions that the runtime dispatches one by one."""
    return text[text.index("ENTRY") :].partition("\n}")[0]


def test_the_quadrature_and_the_sampler_are_each_one_call(star, monkeypatch):
    texts = {}
    engines = ("integrate", "run_nuts")

    def read_and_call(batch, plain=programs.execute):
        if (name := batch.engine.__name__) in engines:
            texts[name] = programs.compiled(batch).as_text()
        return plain(batch)

    kept = {
        key: own
        for key, own in programs._programs.items()
        if getattr(key[0], "__name__", "") not in engines
    }
    monkeypatch.setattr(programs, "_programs", kept)
    monkeypatch.setattr(programs, "execute", read_and_call)
    monkeypatch.setenv("WDJAX_CACHE", "off")
    wdjax.fit(star, PAPER)

    quadrature, sampler = (entry_of(texts[name]) for name in engines)
    assert len(re.findall(r" (?:fusion|while)\(", quadrature)) < 5
    for entry in (quadrature, sampler):
        assert len(re.findall(r' call\(.*xla_cpu_small_call="true"', entry)) >= 1
    assert texts["run_nuts"].count(" while(") > sampler.count(" while(") + 1


def test_a_computed_array_is_worked_out_once():
    def twice_read(values):
        shared = computed(values * values + 1)
        return shared + 2, jnp.flip(shared) * 3

    lowered = jax.jit(twice_read).lower(np.ones(1000, np.float32))
    text = programs._compile_for_cpu(lowered).as_text()
    assert len(re.findall(r" multiply\(", text)) == 2


@pytest.mark.slow
def test_without_the_options_of_xla_a_fit_is_only_slower(star, monkeypatch):
    fused = wdjax.summary(wdjax.fit(star, PAPER, "grid"))[0]
    renamed = {f"{name}_is_gone": value for name, value in programs._CPU_OPTIONS.items()}
    monkeypatch.setattr(programs, "_CPU_OPTIONS", renamed)
    monkeypatch.setattr(programs, "_FUSING_OPTION", programs._FUSING_OPTION + "_is_gone")
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setenv("WDJAX_CACHE", "off")
    plain = wdjax.summary(wdjax.fit(star, PAPER, "grid"))[0]
    assert plain["total_age_median"] == pytest.approx(fused["total_age_median"], rel=1e-4)
