"""What runs the numerical code: compiling, caching, devices, progress bars, files, and users' functions."""
