"""The kernels behind `tuned.simulate`. They differ in what fills the lanes."""
