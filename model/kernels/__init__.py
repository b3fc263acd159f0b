"""Convolution and LSTM kernels for x86 CPUs, compiled with llvmlite when a model is loaded."""
