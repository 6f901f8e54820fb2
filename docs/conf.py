project = "wdjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["figures/*.md"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "code"
