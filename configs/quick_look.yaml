# KLIP and LOCI on one sequence: psfcli run configs/quick_look.yaml
output_dir: ../out/quick_look # paths are relative to this file
defaults: # for every job that has the setting
  inputs: ../sample_data/adi.fits
  plot: true # NAME.png beside each product
jobs:
  - name: klip # writes klip.fits
    command: klip
    components: [5, 10, 20]
  - name: loci
    command: loci
    combine: median
