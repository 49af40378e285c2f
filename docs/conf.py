"""Sphinx settings."""

import sigbsde

project = "sigbsde"
release = sigbsde.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = f"sigbsde {release}"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath", "deflist"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "ignore_pattern": "benchmarks",
    "within_subsection_order": "ExampleTitleSortKey",
    "write_computation_times": False,
}
