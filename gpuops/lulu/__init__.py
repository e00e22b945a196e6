from gpuops.lulu.smoothers import is_monotone, lower, noise_sigma, smooth, upper
