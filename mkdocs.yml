site_name: tankbench
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            heading_level: 2
            filters: ["!^_"]
nav:
  - index.md
  - Walk-throughs: [first-campaign.md, first-archive.md, first-replay.md, simulation.md]
  - Benches: [campaigns.md, sounding.md, instruments.md, sound-card.md, own-equipment.md, emulator.md]
  - Archives: [archives.md, recordings.md, frame-format.md, waveforms.md, codes.md, fit.md]
  - Simulation: [channels.md, curves.md]
  - Results: [reports.md, measured-channels.md, plots.md, capture-format.md]
  - Methods: [methods.md, receiver.md, auto.md, paper.md, speed.md, sources.md, glossary.md]
  - Python: [python-api.md, reference.md, demodulators.md, drivers.md, architecture.md]
