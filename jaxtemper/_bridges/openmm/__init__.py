"""An OpenMM system as a potential. The terms are written here, since JAX-MD's are slower."""
