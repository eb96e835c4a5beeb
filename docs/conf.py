"""The site. Build it with `sphinx-build -W docs build/site`, which also runs the tutorials."""

import os

import pymc_exactbox

project = html_title = "pymc-exactbox"
release = pymc_exactbox.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 900  # the first cell to certify compiles the kernels
nb_merge_streams = True
# Other libraries' remarks on their own set-up would bury the tutorials' output.
REMARKS = ["DataTree.ds is deprecated", "PyTensor could not link", 'install "ipywidgets"']
os.environ["PYTHONWARNINGS"] = ",".join(f"ignore:{start}" for start in REMARKS)

# Some file systems would take these for the pages of the functions of the same names.
autosummary_filename_map = {
    f"pymc_exactbox.{name}": f"pymc_exactbox.{name}-class" for name in ("Audit", "Estimate", "Fit")
}
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"**": ["sidebar-nav-bs", "page-toc"]}
html_theme_options = {"secondary_sidebar_items": []}

RESULTS = {"Audit", "Certificate", "Estimate", "Fit", "Region", "Subdivision"}


def hide_private_constructors(app, what, name, *details):
    return ("", None) if what == "class" and name.rpartition(".")[2] in RESULTS else None


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors)
