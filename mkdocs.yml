site_name: robustopt
site_description: Distributionally robust optimization in Python

nav:
  - Start:
      - Welcome: index.md
      - "Tutorial: a portfolio from a price file": tutorials/investor.md
      - "Tutorial: orders from a sales log": tutorials/planner.md
      - "Tutorial: a result from a paper": tutorials/student.md
      - Writing your own model: modelling.md
  - Examples:
      - Gallery: examples/index.md
      - Portfolio: examples/portfolio.md
      - Index tracking: examples/index_tracking.md
      - Options: examples/option_portfolio.md
      - Budget of uncertainty: examples/budget_portfolio.md
      - Newsvendor: examples/newsvendor.md
      - Known moments: examples/known_moments.md
      - Lot sizing: examples/lot_sizing.md
      - Production plan: examples/production_plan.md
      - Appointments: examples/appointment_scheduling.md
      - Classifier: examples/classifier.md
      - Regression: examples/regression.md
  - Ideas:
      - Why robustify: why.md
      - Worst case or aggregation: aggregation.md
      - Choosing a set, a measure and a radius: choosing.md
      - What the check proves: check.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - The papers' results: papers.md
      - Formulations: formulations.md
  - Reference:
      - Coming from another library: migrating.md
      - Command line:
          - Commands: commands.md
          - Files: files.md
          - Mandates and trades: mandates.md
          - Reports: reports.md
      - Python:
          - Measures and sets: models.md
          - Regions and robust constraints: regions.md
          - Moment conditions and regimes: moments.md
          - Two stages: recourse.md
          - Policies and affine rules: policies.md
          - Classification and regression: learning.md
          - Evaluation: evaluation.md
          - Solving: solving.md
          - Radii and estimates: radius.md
          - Estimators and backtests: backtests.md
          - Regulatory measures: basel.md
          - Adding a set: extending.md
          - API: api.md
      - Support: support.md
      - Limits: limits.md
      - Performance: performance.md
      - Project:
          - Changelog: CHANGELOG.md
          - Contributing: CONTRIBUTING.md
          - Architecture: architecture.md

exclude_docs: tools/

# Links then work in a site that is opened from disk.
use_directory_urls: false

theme:
  name: material
  font: false # The default is fetched from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]

extra_css: [theme/extra.css]
hooks: [docs/tools/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - md_in_html
  - pymdownx.details
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences:
      custom_fences:
        - { name: math, class: math }
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that a link works there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Private names, and members that only the rules and the evaluator use.
            filters: ["!^_[^_]", "!^(first_two|is_current|is_separable|member|moved|of|room|row_labels|tails)$",
              "!^(conic|has_fixed_matrices|has_light_tail|law_on|log_mgf|on_light_tail|on_sample|possible)$"]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list # A table of arguments is too wide for the page.
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
