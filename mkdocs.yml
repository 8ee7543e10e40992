site_name: jsp
site_description: Minimise any differentiable loss with at most s non-zeros, in JAX.
strict: true
exclude_docs: |
  _hooks/
  /images/*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site opens from disk and makes no network request: no web fonts, no CDN.
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

hooks:
  - docs/_hooks/gallery.py
  - docs/_hooks/repository.py
  - docs/_hooks/formulas.py

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.betterem: { smart_enable: all } # The star of θ* is no emphasis.
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,.()=]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: [__all__, alphabetical]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_members_full_path: true
            show_source: false

nav:
  - Start:
      - What jsp is: index.md
      - For JAX users: start/jax.md
      - For analysts: start/analyst.md
      - Glossary: glossary.md
      - Changelog: changelog.md
  - How to:
      - With JAX:
          - guide/losses.md
          - guide/structures.md
          - guide/proofs.md
          - guide/batches.md
          - guide/models.md
          - guide/training.md
          - guide/differentiating.md
          - guide/experiments.md
          - scaling.md
          - guide/checkpoints.md
          - guide/compilation.md
      - With tables:
          - guide/estimators.md
          - guide/prediction.md
          - guide/curves.md
          - guide/tables.md
          - guide/understanding.md
          - guide/inference.md
          - guide/calibration.md
          - guide/survival-ordinal-quantile.md
          - guide/genotypes.md
      - troubleshooting.md
  - Gallery:
      - gallery.md
      - Notebooks:
          - gallery/1_first_solve.md
          - gallery/2_paper_figure.md
          - gallery/3_feature_selection.md
          - gallery/4_optax_network.md
          - gallery/5_pruning.md
          - gallery/6_your_device.md
      - Examples:
          - Planted features: gallery/demo.md
          - A piecewise-constant signal: gallery/piecewise.md
          - An Ising graph: gallery/ising.md
          - The Lorenz equations: gallery/lorenz.md
          - A sparse principal component: gallery/sparse_pca.md
          - Sparse phase retrieval: gallery/phase_retrieval.md
          - A recovery phase diagram: gallery/phase_diagram.md
          - Denoising with a learnt dictionary: gallery/denoise.md
          - Pruning a language model: gallery/prune_language_model.md
          - A study, from table to figure: gallery/study.md
          - A genome-wide study: gallery/genome.md
          - Several hosts: gallery/multi_host.md
  - Method:
      - method.md
      - search.md
      - paper.md
      - bibliography.md
  - Reference:
      - reference/index.md
      - reference/solving.md
      - reference/operators.md
      - reference/steps.md
      - reference/structures.md
      - reference/losses.md
      - reference/matrices.md
      - reference/regressors.md
      - reference/classifiers.md
      - reference/survival-ordinal.md
      - reference/selectors.md
      - reference/experiments.md
      - reference/sharding.md
  - Benchmarks: benchmarks.md
  - Extending:
      - extending/index.md
      - extending/loss.md
      - extending/structure.md
      - extending/operator-and-step.md
      - contributing.md
