"""XLA still honours the marks that make a warm fit four times faster."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wdjax
from tests.paper import PAPER
from wdjax._numerics.loops import where_wanted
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


@pytest.mark.parametrize("share", [0.01, 0.4, 1.0])
def test_the_wanted_rows_get_their_own_results_from_as_few_blocks_as_hold_them(share):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 2))
    is_wanted = rng.random(1000) < share
    with jax.enable_x64(True):
        sums, blocks = where_wanted(
            lambda number, rows: (rows.sum(axis=1), np.zeros(len(rows)) + number),
            jnp.asarray(is_wanted),
            jnp.asarray(values),
        )
    np.testing.assert_allclose(np.asarray(sums)[is_wanted], values.sum(axis=1)[is_wanted])
    assert np.max(blocks) == (is_wanted.sum() - 1) // 256
