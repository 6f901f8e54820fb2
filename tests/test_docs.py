"""The manual's examples and the notebooks run as written, and the manual is complete."""

import inspect
import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import wdjax
from docs import tables
from wdjax._cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_of(path):
    return re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("path", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
@pytest.mark.slow
@pytest.mark.brief
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    try:
        for block in code_of(path):
            exec(compile(block, path.name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", False)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


def kinds_of_output(notebook):
    """Warnings aside, which differ between machines."""
    return [
        {key for out in cell.outputs for key in out.get("data", [out.get("name")])} - {"stderr"}
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def printed_text(notebook):
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    return "".join(out["text"] for out in outputs if out.get("name") == "stdout")


def disagreements(text, stored):
    """Return the numbers that have moved.

    A notebook is seeded, but another processor rounds differently and so takes NUTS another way.
    A number may move by what that does to a 95% limit, or by three units of its last digit.
    """
    numbers, expected = (re.findall(r"\d+(?:\.\d+)?", own) for own in (text, stored))
    assert len(numbers) == len(expected)
    return [
        (number, old)
        for number, old in zip(numbers, expected, strict=True)
        if abs(float(number) - float(old))
        > max(0.1 * float(old), 3 * 10 ** -len(old.partition(".")[2]) * ("." in old))
    ]


def test_a_number_that_moves_is_noticed():
    assert disagreements("1.12 Gyr, 0.03; 2 of 5.1", "1.10 Gyr, 0.01; 0 of 3.9") == [
        ("2", "0"),
        ("5.1", "3.9"),
    ]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_notebook_runs_in_a_kernel_and_shows_what_it_showed(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    kinds, text = kinds_of_output(notebook), printed_text(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert kinds_of_output(notebook) == kinds
    assert disagreements(printed_text(notebook), text) == []
    assert not re.search(r"\bnan\b", printed_text(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_can_be_read_without_running_it(path):
    outputs = [
        cell["outputs"] for cell in json.loads(path.read_bytes())["cells"] if "outputs" in cell
    ]
    assert outputs[-1]
    assert not [
        out for own in outputs for out in own if out.get("name") == "stderr" or "ename" in out
    ]
    assert path.stat().st_size < 200_000


def test_the_tables_follow_from_the_declarations():
    """If not, run docs/tables.py."""
    pages = [path.read_text("utf-8") for path in tables.PAGES]
    assert pages == list(map(tables.filled, pages))
    assert all(f"| {header} |" in "".join(pages) for header in tables.TABLES)


def test_every_public_argument_is_described():
    """In its docstring, which the API page shows."""
    public = [getattr(module, n) for module in (wdjax, wdjax.plot) for n in module.__all__]
    public += [wdjax.ppl.WhiteDwarfs, wdjax.ppl.WhiteDwarfs.__call__, wdjax.Model.preset]
    docs = {own: own.__doc__ for own in public}
    docs[wdjax.fit_coeval_catalog] += docs[wdjax.fit_catalog] + docs[wdjax.fit_coeval]  # as it says
    missing = [
        (own.__name__, name)
        for own in public
        if callable(own) and own is not wdjax.FitWarning
        for name in inspect.signature(own).parameters
        if name != "self" and not re.search(rf"\b{name}\b", docs[own])
    ]
    assert missing == []


def test_every_command_and_option_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    (commands,) = (a.choices for a in build_parser()._actions if a.dest == "command")
    assert [name for name in commands if f"wdjax {name}" not in manual] == []
    options = {
        a.option_strings[-1] for c in commands.values() for a in c._actions if a.option_strings
    } - {"--help"}
    spellings = {
        name: name.removeprefix("--").removeprefix("no-").replace("-", "_") for name in options
    }
    assert [
        o for o, word in spellings.items() if o not in manual and f"`{word}" not in manual
    ] == []
