# The recipe of both samples. `make samples` runs it.
defaults: {command: simulate}
jobs:
  - name: adi # three planets; the faintest shows only after subtraction
  - name: spectral
    frames: 12
    size: 71
    rotation: 30
    wavelengths: [1.0, 1.05, 1.1, 1.15, 1.2, 1.25, 1.3, 1.35]
    fwhm: 3.5
    planet: [20, 120, 8e-5]
    seed: 1
