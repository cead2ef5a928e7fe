site_name: rbfx
site_description: Radial basis functions in JAX, with no shape parameter to tune
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Guides:
      - Interpolation: interpolation.md
      - Covariates, skew and joint errors: geostatistics.md
      - Coming from SciPy: from-scipy.md
      - Command line: command-line.md
      - Tables: tables.md
      - Geometry: geometry.md
      - Meshes: meshes.md
      - PDEs: pdes.md
      - A tolerance: tolerance.md
      - Equations, systems and waves: equations.md
      - Solids: solids.md
      - Complex problems: acoustics.md
      - Gradients with respect to shape: design.md
      - Surfaces and point clouds: surfaces.md
      - Jumps, peaks and pulses: rough-data.md
      - The two forms: forms.md
      - Derivatives as sparse matrices: discretize.md
      - Gallery: gallery.md
      - Many machines: distributed.md
  - Worked fits:
      - Contaminated soil: soil.md
      - A surrogate with gradients: surrogates.md
      - From a scan to a solid: scans.md
      - Vorticity from noisy vectors: vorticity.md
  - The shape parameter:
      - How ε is chosen: shape-parameter.md
      - Is the network worth it?: network-or-spline.md
      - Training a network: training.md
      - Your own kernel or rule: extending.md
      - The paper: paper.md
  - Reference:
      - API: api.md
      - File formats: formats.md
      - Performance: performance.md
      - Architecture: architecture.md
