# One job for each match. Each sequence gets every mode that it allows: ADI, or ADI and SDI.
output_dir: ../out/survey
jobs:
  - name: klip # writes klip_adi.fits and klip_spectral.fits
    command: klip
    for_each: ../sample_data/*.fits
    no_residuals: true
