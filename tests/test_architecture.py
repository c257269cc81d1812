"""The order of the layers, and the interface that has been released."""

import ast
import functools
import graphlib
import inspect
import pydoc
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from reference import gaussian_problem

import pylops_pdmm as pp
import pylops_pdmm.proximal
from pylops_pdmm._cli.arguments import parsed

PACKAGE = Path(pp.__file__).parent
#: From the ground up. The public modules stand above them all, and the command above those.
LAYERS = ["_core", "_engine", "_problem", "_solvers", "_instruments"]
LINES = Path(__file__).with_name("released.txt").read_text().splitlines()
RELEASED = [line for line in LINES if not line.startswith(("#", "$"))]
FLAGS = [line.split()[1:] for line in LINES if line.startswith("$")]


def layers_imported(source, package):
    """The top-level parts of pylops_pdmm that a module of ``package`` imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base = base + (node.module.split(".") if node.module else [])
            targets = [[*base, alias.name] for alias in node.names]
        else:
            continue
        yield from ([*target, "__init__"][1] for target in targets if target[0] == "pylops_pdmm")


def test_the_import_check_sees_every_form():
    source = "from .._solvers.pdmm import a\nfrom .. import b\ndef f():\n import pylops_pdmm"
    assert list(layers_imported(source, ["pylops_pdmm", "_core"])) == [
        "_solvers",
        "b",
        "__init__",
    ]


def test_every_layer_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "_cli"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        package = list(path.parent.relative_to(PACKAGE.parent).parts)
        used = set(layers_imported(path.read_text(encoding="utf-8"), package))
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def modules_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            targets = [base, *(base / alias.name for alias in node.names)]
            yield from filter(Path.is_file, (target.with_suffix(".py") for target in targets))


def test_no_imports_form_a_circle():
    graph = {path: set(modules_imported(path)) for path in PACKAGE.rglob("*.py")}
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_the_core_can_be_read_in_one_sitting():
    assert sum(len(p.read_text().splitlines()) for p in (PACKAGE / "_core").glob("*.py")) <= 2000


def test_a_plain_solve_loads_no_instrument():
    script = """
import sys, pylops_pdmm as pp
Op, y, _, b = pp.datasets.masked_dft(size=16)
pp.pdmm(Op, y, background=b, reg=pp.TV("auto"))
late = "pylops_pdmm._instruments", "pylops_pdmm._cli", "h5py"
print([name for name in sys.modules if name.startswith(late)])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_type_checkers_see_the_names_that_load_late():
    imports = ast.walk(ast.parse(inspect.getsource(pp)))
    seen = {
        alias.name for node in imports if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    assert seen >= {*pp.__all__, *pp._LAZY} and {*dir(pp)} >= {*pp.__all__}
    assert not hasattr(pp, "no_such_name")


@pytest.mark.parametrize("line", RELEASED)
def test_a_released_name_and_its_arguments_stay(line):
    name, called, arguments = line.rstrip(")").partition("(")
    target = functools.reduce(getattr, name.split("."), pylops_pdmm)
    if not called:
        return
    positional, _, keywords = (part.replace(",", "").split() for part in arguments.partition("*"))
    present = {n: p for n, p in inspect.signature(target).parameters.items() if n != "self"}
    by_position = [n for n, p in present.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    assert set(keywords) <= set(present)
    added = [p for n, p in present.items() if n not in positional + keywords]
    assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)


def test_the_released_commands_and_flags_stay(capsys):
    for words in FLAGS:
        with pytest.raises(SystemExit):
            parsed([*(word for word in words if not word.startswith("--")), "--help"])
        assert re.search(rf"{words[-1]}(?![\w-])", capsys.readouterr().out), words


FUNCTIONS = [getattr(pp, name) for name in pp.__all__ if inspect.isfunction(getattr(pp, name))]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_spells_out_and_documents_its_options(function):
    parameters = inspect.signature(function).parameters
    assert not any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters.values())
    section = re.search(
        r"Parameters\n-+\n(.*?)(\n\n\w[\w ]*\n-+|$)", inspect.getdoc(function), re.S
    )
    entries = [line.split(" : ")[0] for line in section[1].splitlines() if line[:1].strip()]
    assert sorted(re.findall(r"\w+", " ".join(entries))) == sorted(parameters)


@pytest.mark.parametrize("function", [*FUNCTIONS, pp.PDMM.setup, pp.BlindPDMM.setup])
def test_a_function_uses_each_of_its_arguments(function):
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    assert used >= inspect.signature(function).parameters.keys()


@pytest.mark.parametrize("name", [name for name in pp.__all__ if callable(getattr(pp, name))])
def test_help_is_fit_for_a_terminal(name):
    text = pydoc.render_doc(getattr(pp, name))
    assert "numpy._typing" not in text and ":doc:" not in text
    for page in re.findall(r"docs/\w+\.rst", text):
        assert (Path(__file__).parents[1] / page).exists()


def test_options_that_ask_for_nothing_are_still_accepted():
    neutral = {"constraint": None, "support": None, "gram": "auto", "nstarts": 1, "reg": None}
    Op, y, _, _ = pp.datasets.ptychography(24, 8)
    assert pp.blind_pdmm(Op, y, niter=1, **neutral).iiter == 1
    assert pp.BlindPDMM(Op).solve(y, niter=1, **neutral).iiter == 1
    A, y, _ = gaussian_problem()
    for solve in (pp.wirtinger_flow, pp.gerchberg_saxton):
        assert solve(A, y, niter=1, **neutral).iiter == 1


def test_the_manual_follows_a_call_through_files_that_it_enters():
    page = (Path(__file__).parents[1] / "docs" / "architecture.rst").read_text()
    named = set(
        re.findall(
            r"``(_\w+/[\w/]+\.py)``",
            "".join(re.findall(r"(?m)^(?:#\.|  ) [^|\n]*$", page.partition("The engine\n")[0])),
        )
    )
    entered, (Op, y, _, b) = set(), pp.datasets.masked_dft(size=16)
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_filename))
    try:
        for reg in None, pp.TV("auto"):
            pp.pdmm(Op, y, background=b, reg=reg)
    finally:
        sys.setprofile(None)
    assert len(named) > 10 and {str(PACKAGE / name) for name in named} <= entered
