site_name: napari-dprior
site_description: Blind deblurring for napari
theme: readthedocs
nav:
  - index.md
  - Using it:
      - walkthrough.md
      - choosing.md
      - stacks.md
      - experiments.md
      - processed.md
      - photographs.md
      - limits.md
  - Reference:
      - viewer.md
      - batch.md
      - files.md
      - scripting.md
      - api.md
  - How it works:
      - method.md
      - model-card.md
      - benchmarks.md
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
