# From a cube to candidates and a contrast curve. The sample holds its own PSF.
output_dir: ../out/search
defaults: {inputs: ../sample_data/adi.fits, plot: true}
jobs:
  - {name: deep, command: hotelling}
  - {name: klip, command: klip, components: [5, 10, 20]}
  - {name: candidates, command: detect, product: klip}
  - {name: limits, command: contrast, product: klip} # writes limits.csv
