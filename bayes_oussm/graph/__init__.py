"""The likelihood in PyTensor: the scan, the op that runs the kernel, and the distribution."""
