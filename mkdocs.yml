site_name: pyomo-stepcvx
strict: true
theme:
  name: readthedocs
nav:
  - Tutorial: index.md
  - The idea: idea.md
  - Blocks:
      - StepPenalty: blocks/step-penalty.md
      - RankOneHull: blocks/rank-one-hull.md
      - CopositiveLift: blocks/copositive-lift.md
      - SumOfSquares: blocks/sum-of-squares.md
  - Guides:
      - Bounds and solutions: solving.md
      - SolverFactory: plugin.md
      - Good points: points.md
      - Strengthening an existing model: existing-models.md
      - Chance constraints: chance-constraints.md
      - Support vector machines: svm.md
      - Reading files: files.md
      - When it helps: when-it-helps.md
  - How to:
      - My model is slow: how-to/slow.md
      - Is my M safe?: how-to/big-m.md
      - Start from a known point: how-to/start.md
      - Get prices: how-to/prices.md
      - Sweep a parameter: how-to/sweep.md
      - Run on a cluster: how-to/cluster.md
  - Reference:
      - API: api.md
      - Units, tolerances and evidence: numerics.md
      - Solvers: solvers.md
      - The tree: tree.md
      - The cell tree: cells.md
      - The wide tree: wide.md
      - The native solver: native.md
      - Performance: performance.md
      - The paper's experiments: paper.md
      - Architecture: architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc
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
            merge_init_into_class: true
