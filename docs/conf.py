"""Sphinx's settings: `make docs`. The build runs no example and needs no network."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes

import torchmeso as tm

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tm, tm.laws, tm.points, tm.models, tm.plot)
    for name in module.__all__
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}

project, release = "torchmeso", tm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
templates_path = ["_templates"]
default_role = "literal"
myst_heading_anchors = 3
smartquotes = False  # in a formula, an apostrophe is a prime

html_theme = "furo"
html_title = f"torchmeso {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["wide.css"]
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

# The reference has a page for each name in an `__all__`. `Sensitivity` and `sensitivity` need file names that differ in
# more than case.
autosummary_ignore_module_all = False
autosummary_filename_map = {name: f"{name}-class" for name in CLASSES}
# A class shows what it inherits from the library's own bases, and stops at the first foreign one.
foreign = {base.__name__ for cls in CLASSES.values() for base in cls.__mro__ if "torchmeso" not in base.__module__}
# Users meet the online filter only as a result, so it has no public name. It is shown on its maker's page.
online = inspect.get_annotations(tm.StateSpaceModel.online, eval_str=True)["return"]
autosummary_context = {
    "foreign": ", ".join(sorted(foreign)),
    "returned": {"torchmeso.StateSpaceModel": (online.__module__, online.__name__)},
}
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False


def hide_private_arguments(app, what, name, value, options, signature, returned):
    if signature and re.search(r"[( ]_\w", signature):
        return re.sub(r"(, |(?<=\())_\w.*", "", signature) + ")", returned
    return None


def link_public_names(app, doctree):
    """Turn `tm.name` into a link to the reference. The pages stay plain Markdown."""
    for literal in list(doctree.findall(nodes.literal)):
        target = re.sub(r"^tm\.([\w.]+)(\(.*\))?$", r"torchmeso.\1", literal.astext())
        if target in PUBLIC and not isinstance(literal.parent, addnodes.pending_xref | nodes.reference | nodes.title):
            link = addnodes.pending_xref("", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)


def setup(app):
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("doctree-read", link_public_names)
