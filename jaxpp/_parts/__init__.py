"""What models are made of: parameters, rates and kernels."""
