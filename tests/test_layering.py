"""Imports point one way, down the table in docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import napari_dprior

PACKAGE = Path(napari_dprior.__file__).parent
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"viewer"},
    {"api"},
    {"batch"},
    {"reports"},
    {"pipeline"},
    {"training"},
    {"estimation"},
    {"arrays"},
    {"io"},
    {"restoration"},
    {"simulation"},
    {"psf"},
    {"sensor"},
    {"networks"},
    {"operators", "parallel"},
    {"drafts", "progress", "notices", "options", "result"},
    {"optics", "array_types"},
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def imported_parts(source, package):
    """Return the parts that the source imports; the package's own names count as `__init__`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("import_module", "__import__")
        ):
            names.append(resolve_name(ast.literal_eval(node.args[0]), package))
    paths = [[*name.split("."), ""] for name in names]
    return {p[1] if p[1] in DEPTH else "__init__" for p in paths if p[0] == "napari_dprior"}


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).with_suffix("").parts
        parts = imported_parts(path.read_text("utf-8"), ".".join(["napari_dprior", *place[:-1]]))
        assert not {p for p in parts - {place[0]} if DEPTH[p] <= DEPTH[place[0]]}, path


def test_no_folder_has_more_modules_than_a_reader_can_survey():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len(list(folder.glob("[!_]*.py"))) <= 16, folder


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("from napari_dprior import api", "api"),
        ("from napari_dprior.api import deblur", "api"),
        ("import napari_dprior.pipeline.jobs as jobs", "pipeline"),
        ("from .. import api", "api"),
        ("from ..pipeline.jobs import deblur", "pipeline"),
        ("def late():\n    from napari_dprior import sensor as s", "sensor"),
        ("from napari_dprior import deblur", "__init__"),
        ("import napari_dprior", "__init__"),
        ("importlib.import_module('..api', __package__)", "api"),
        ("__import__('napari_dprior.cli')", "cli"),
    ],
)
def test_every_form_of_import_is_seen(line, part):
    assert imported_parts(line, "napari_dprior.estimation") == {part}
