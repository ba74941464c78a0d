site_name: gelfand_jax
site_description: Recover the vertex weights of a network from modes or waves measured at its boundary
copyright: Copyright 2026 The gelfand_jax developers. MIT licence.
# Links then end in .html, so a built site can be read straight from the disk.
use_directory_urls: false
watch: [gelfand_jax]

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light colours }

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# No extension adds syntax, since the pages must also read as plain Markdown.
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_", "!^tree_(un)?flatten$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Laboratory tests: laboratory.md
      - What changed?: changes.md
      - Finding the network: discovery.md
      - Building on it: problems.md
      - Other unknowns: unknowns.md
      - Working with JAX: jax.md
  - How it works:
      - The model: model.md
      - The paper, result by result: paper.md
      - Explicit methods: explicit.md
      - The fits: fits.md
      - Checks and error bars: checks.md
      - Derivatives: derivatives.md
  - What to expect:
      - Results: results.md
      - Limits: limits.md
  - Look up:
      - Commands: commands.md
      - Files: files.md
      - Python API: api.md
      - Reference:
          - Graphs: reference/graphs.md
          - Data and simulation: reference/data.md
          - Reconstruction: reference/reconstruction.md
          - Results and errors: reference/results.md
          - Studies: reference/studies.md
          - gj.control: reference/control.md
          - gj.io: reference/io.md
          - gj.lattices: reference/lattices.md
          - gj.operators: reference/operators.md
          - gj.plot: reference/plot.md
  - Contribute:
      - Architecture: architecture.md
