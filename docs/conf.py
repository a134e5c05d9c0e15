"""The site. Its source is the repository's root, so that the same links work there and in the site."""

import sys
from pathlib import Path

import bayes_oussm

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "bayes_oussm"
release = bayes_oussm.__version__
root_doc = "docs/index"
include_patterns = ["docs/**.md", "docs/**.rst", "notebooks/*.ipynb", "models/README.md"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "runs", "site"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # Copies MathJax into the site, which then needs no network.
    "sphinx_copybutton",
    "reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes = False  # They would turn the two hyphens of a flag into a dash.

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"bayes_oussm {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_extra_path = ["_root"]
html_show_copyright = False
html_show_sourcelink = False
html_show_search_summary = False  # A browser does not let a page in a folder fetch the excerpts.
html_sidebars = {f"docs/{page}": [] for page in ("index", "installation", "tutorial", "glossary")}
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left", "footer_end": []}
copybutton_exclude = ".linenos, .gp, .go"

# The reference shows a keyword that is in no group under "Other keywords", and a test then names it.
keyword_groups = {
    "OUSSM": {
        "The data": "data time_unit",
        "The dynamics": "factors dynamics links correlated_shocks idiosyncratic changing initial",
        "The measurements": "family exposure known_sd censored window outliers noise_factors fixed",
        "The mean": "covariates period harmonics trend trend_df",
        "Events and inputs": "events inputs",
        "Subjects and groups": "subject means pooling varying group reference_group",
        "Priors and computation": "priors sweeps filter_lags engine",
    },
    "read": {
        "The file": "path variable sheet",
        "The times": "time time_unit date_format ages",
        "The series and the rows": "columns exclude where names_from values_from absent",
        "Columns that are not series": "subject group covariates inputs exposure known_sd censored",
        "What changes, and means over time": "changing window",
        "Microbiome tables": "metadata taxonomy rank top",
        "Transforms": "transform reference pseudocount leap_days",
        "Text that can be read in several ways": "header encoding separator decimal missing",
    },
}

# Members that serve Python, PyMC or the package itself. Every other member is shown.
internal_members = "add_note args with_traceback rv_op rv_type as_index warnings_for"
