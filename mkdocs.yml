site_name: napari-dprior
site_description: Blind deblurring for napari
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - viewer.md
  - scripting.md
  - stacks.md
  - photographs.md
  - batch.md
  - files.md
  - limits.md
  - method.md
  - model-card.md
  - benchmarks.md
  - api.md
  - architecture.md
  - contributing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
