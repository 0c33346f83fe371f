"""What runs the numerical code: compiling, caching, devices, progress bars, files, and users' functions."""

import time

IMPORTED = time.time()
"""When this process began to import the package. A source file that is newer may not be the code in memory."""

SWITCHED_ON = ("1", "true", "t", "yes", "y", "on")
"""What JAX reads as true in an environment variable."""
