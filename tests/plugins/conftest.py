from importlib.util import find_spec

# PyTorch is too large for the usual environment: `make test-torch` installs it.
collect_ignore = [] if find_spec("torch") else ["test_torch.py"]
