site_name: jaxclust
site_description: Change points and optimal clustering for many problems at once, in JAX

theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy]
  palette:
    primary: white

nav:
  - Start:
      - Overview: index.md
      - Ten-minute tutorial: tutorial.md
      - Coming from another library: migrating.md
  - Find changes:
      - Changes with nothing to tune: detection.md
      - Exact segmentation: segmentation.md
      - Segment costs: costs.md
      - Significance and intervals: significance.md
      - Long series: long-series.md
      - Hartigan's examples: hartigan.md
  - Form groups:
      - Classes of one variable: natural-breaks.md
      - k-means: kmeans.md
      - Medoids: medoids.md
      - Hierarchies: hierarchies.md
      - Groups that are alike: anticlustering.md
      - Exact clusters: exact-clusters.md
      - Proving a clustering optimal: certificates.md
      - Scaling, distances and indices: distances.md
  - Work with:
      - Long tables: tables.md
      - Image stacks and other cubes: cubes.md
      - The command line: command-line.md
      - Plots: plots.md
      - scikit-learn: scikit-learn.md
      - Batches and JAX: batches.md
      - Simulation studies: studies.md
      - GPUs, TPUs and hosts: devices.md
  - Reference:
      - Series: reference-series.md
      - Clustering: reference-clustering.md
      - Tables, cubes and plots: reference-data.md
  - Background:
      - Methods and sources: methods.md
      - Precision and size limits: limits.md
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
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
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
