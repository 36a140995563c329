# Six LOCI settings from one reading of the data, and the candidates of each.
output_dir: ../out/sweep
jobs:
  - name: tuning
    command: loci
    inputs: ../sample_data/adi.fits
    no_residuals: true
    sweep: {movement: [1, 3], optimization_margin: [2, 4, 8]}
  - name: candidates
    command: detect
    product: tuning # an earlier job; a sweep gives one job for each of its products
