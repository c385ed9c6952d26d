"""The tuned kernels of the Babai detectors in the real model. `tuned` holds the entry points."""
