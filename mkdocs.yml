site_name: pmz_jax
theme:
  name: material
  font: false
nav:
  - index.md
  - solving.md
  - laws.md
  - choosing.md
  - trust.md
  - forecasts.md
  - densities.md
  - rare.md
  - recordings.md
  - names.md
  - gradients.md
  - inverse.md
  - scale.md
  - files.md
  - method.md
  - paper.md
  - benchmarks.md
  - architecture.md
  - api.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            filters:
              - "!^_"
              # What only the library's own layers call.
              - "!^(germ_expansion|finite_support|mixture_parts|score_weights|conditioned)$"
              - "!^(full_timeline|law_at_row|resolve|nodes|resolves|gaussian|terms)$"
              - "!^(step_hints|prepare_series|evaluate_at|is_local|fit_window|gram_penalty)$"
              - "!^(measured|shape_for|extent|quantile_map|has_domain|strays|has_exact_paths|exact_paths|table|recipe)$"
              - "!^(tail_function|jumps_since|drowns_increments|rate_time|node_request|has_snapshots|snapshots_since|check_times|status)$"
              - "!^(labelled|increasing|with_names|variable_shapes|on_circles|circles|fit_frame|hidden|with_hidden|longest_step|frames|shares_times)$"
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
